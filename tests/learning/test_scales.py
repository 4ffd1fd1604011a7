"""Neither training nor scoring takes its intensity scale from the image."""

import numpy as np
import pytest

import ctrecon
from ctrecon.evaluation.metrics import score
from ctrecon.grids import ImageGrid
from ctrecon.io.models.dataset import Split, write_dataset
from ctrecon.learning.data.samples import NoisySamples
from ctrecon.learning.recipe import Recipe


def test_a_bright_pixel_moves_no_other(tmp_path):
    plain = np.random.default_rng(0).integers(-1000, 200, (8, 8))
    bright = plain.copy()
    bright[2, 3] = 3000
    cleans = []
    for name, image in {"plain.h5": plain, "bright.h5": bright}.items():
        write_dataset(tmp_path / name, [("train", 0, ImageGrid(8, 8, 1, 1), image)])
        cleans.append(
            NoisySamples(Split(tmp_path / name, "train"), Recipe(images=1, batch=1))[0][0][0]
        )
    assert np.argwhere(cleans[0] != cleans[1]).tolist() == [[2, 3]]
    np.testing.assert_allclose(cleans[1], (bright + 1000) / 2000, atol=1e-6)


def test_the_scale_is_stored_with_the_weights(runs):
    weights = runs.train("run", {"images": 4, "data.hu_range": (-200, 300)}).weights
    assert ctrecon.load_prior(weights).card.hu_range == (-200, 300)


def test_lung_and_bone_score_the_same_together_and_apart(tmp_path):
    random = np.random.default_rng(0)
    truth = np.stack([random.uniform(*hu, (16, 16)) for hu in [(-900, -600), (200, 1800)]])
    result = truth + np.array([3, 30])[:, None, None]

    def evaluate(slices):
        np.save(tmp_path / "result.npy", result[slices])
        np.save(tmp_path / "truth.npy", truth[slices])
        return ctrecon.evaluate(tmp_path / "result.npy", tmp_path / "truth.npy")

    together, apart = evaluate([0, 1]), [evaluate([0]).mean, evaluate([1]).mean]
    assert together.slices == apart
    np.testing.assert_allclose(apart, list(map(score, result, truth)), rtol=1e-4)
    assert [scores.psnr_db for scores in apart] == pytest.approx([60, 40], abs=1e-3)
    assert together.mean.psnr_db == pytest.approx(50, abs=1e-3)
