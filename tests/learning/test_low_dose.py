from pathlib import Path

import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from ctrecon.io.models.dataset import Split, write_dataset
from ctrecon.learning.data.low_dose import LowDoseSamples
from ctrecon.learning.recipe import Recipe
from tests.low_dose import GRID, noisy_hu

RECIPE = Path(__file__).parents[2] / "training" / "low-dose.toml"


def write(path, slices, heights_mm):
    pairs = list(zip(slices, heights_mm, strict=True))
    write_dataset(path, [(split, 0, GRID, *pair) for split in ("train", "val") for pair in pairs])
    return path


def samples(path, count):
    values = {"images": 1, "batch": 1, "low_dose": {"noise_hu": (5, 20)}, "data": {"patch": 48}}
    drawn = LowDoseSamples(Split(path, "train"), Recipe.parse(values, ""))
    return [drawn[index] for index in range(count)]


def test_the_target_does_not_reward_keeping_the_slices_own_noise(tmp_path):
    own = np.random.default_rng(0).normal(50, 15, (3, 96, 96))
    drawn = samples(write(tmp_path / "data.h5", own, [0, 50, 100]), 30)
    noisy, target = (
        np.stack(each) - 0.525 for each in zip(*((x[1], y) for x, y, *_ in drawn), strict=True)
    )
    # The slice itself, as a target, would give about a quarter.
    assert abs((noisy * target).sum() / (noisy**2).sum()) < 0.1
    assert all((x == x[1]).all() for x, *_ in drawn)


def test_near_slices_are_neighbours(tmp_path):
    levels = np.array([0, 100, 200])[:, None, None] + np.zeros((96, 96))
    drawn = samples(write(tmp_path / "data.h5", levels, [0, 2, 50]), 24)
    steps = {round(2000 * float(step), -1) for x, *_ in drawn for step in (x - x[1]).mean((1, 2))}
    assert (min(steps), max(steps)) == (-100, 100)
    assert all((x == x[1]).all() for x, *_ in drawn if x[1].mean() > 0.59)


def test_the_recipe_trains_weights_for_denoise(tmp_path):
    hu = noisy_hu()
    settings = {"images": 8, "batch": 2, "data.patch": 32, "validation.every_images": 8}
    how = {"data": write(tmp_path / "data.h5", hu, [0, 2, 4]), "init": "bundled", "device": "cpu"}
    weights = ctrecon.train(RECIPE, out=tmp_path / "run", settings=settings, **how).weights
    result = np.asarray(ctrecon.denoise(hu, pixel_size_mm=0.8, prior=weights))
    assert 1 < (result - hu).std() < 30
    with pytest.raises(InputError, match=r"without \[solver\]"):
        ctrecon.train(RECIPE, out=tmp_path / "other", settings={"solver.size": 32}, **how)
