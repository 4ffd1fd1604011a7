"""Training through `mcg`, and the schedules that it leaves with the weights."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import ImageGrid, InputError, Series, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.io.models.checkpoint import read_checkpoint
from ctrecon.io.models.dataset import Split, write_dataset
from ctrecon.learning.data.scanned import ScannedSamples, draw_scan
from ctrecon.learning.data.slabs import slabs_of
from ctrecon.learning.recipe import Recipe, Solving
from ctrecon.learning.unrolled import _Learning
from ctrecon.priors.denoiser import Hinted
from ctrecon.priors.networks import build_network
from ctrecon.priors.prior import Card, Prior, read_network
from ctrecon.series import Stack, axial_planes
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.schedule import McgSettings, difficulty, schedule_for
from ctrecon.solvers.table import Solver
from tests.phantoms import body_hu

RECIPE = Path(__file__).parents[2] / "training" / "through-solver.toml"
GRID = ImageGrid(32, 32, 1.5, 1.5)
SMALL = {"solver.size": 32, "data.patch": 16, "solver.steps": {"fast": 2, "default": 3}}
SMALL |= {"solver.views": [4, 12], "solver.usual_views": 6, "machine.precision": "float32"}
LEARNED = ((0.4, 0.1, 1.0, 0.0, 2.0), (0.2, 0.0, 1.2, 0.1, 1.5), (0.1, 0.0, 1.4, 0.2, 1.0))


class Trained(ctrecon.Denoiser):
    def __init__(self, schedules):
        self.schedules, self.seen = schedules, []

    def __call__(self, x, sigma):
        self.seen.append(sigma)
        return x


def scheduled(schedules, **settings):
    operator = radon(GRID, covering_geometry(GRID, even_angles_rad(4)))
    problem = Problem(torch.zeros(1, 1, *operator.measurement_shape), operator)
    return schedule_for(problem, Trained(schedules), McgSettings(**settings))


@pytest.fixture
def train(tmp_path):
    splits = zip(["train"] * 5 + ["val"], body_hu(6), strict=True)
    records = [(split, 0, GRID, hu, 2.0 * z) for z, (split, hu) in enumerate(splits)]
    write_dataset(tmp_path / "data.h5", records)

    def train(name, settings, init="bundled", device="cpu"):
        options = {"data": tmp_path / "data.h5", "out": tmp_path / name, "device": device}
        return ctrecon.train(RECIPE, settings=SMALL | settings, init=init, **options).weights

    return train


@pytest.mark.parametrize("variance", [None, 0.3])
def test_a_projections_gradient_is_that_of_the_exact_one(variance):
    grid, generator = ImageGrid(6, 6, 1, 1), torch.Generator().manual_seed(0)
    operator = radon(grid, ctrecon.ScanGeometry(even_angles_rad(3), 5, 1.1))
    y, x, g = (torch.rand(1, *s, generator=generator).double() for s in ((3, 5), (6, 6), (6, 6)))
    spread = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    problem = Problem(y, operator, variance and torch.full_like(y, variance))
    inputs = {"inputs": (x.requires_grad_(), spread), "materialize_grads": True}
    found = torch.autograd.grad(problem.project(x, spread, 60), grad_outputs=g, **inputs)
    matrix = operator(torch.eye(36).double().view(36, 6, 6)).flatten(1).T
    gram = matrix @ matrix.T + (variance or 0) / spread**2 * torch.eye(15)
    exact = x.flatten() + matrix.T @ torch.linalg.solve(gram, y.flatten() - matrix @ x.flatten())
    wanted = torch.autograd.grad(exact, grad_outputs=g.flatten(), **inputs)
    torch.testing.assert_close(found[0], wanted[0], rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(found[1], wanted[1], rtol=0.02, atol=1e-5)
    # One iteration is far from the exact projection, and its own slope is what counts.
    (slope,) = torch.autograd.grad(problem.project(x, spread, 1), spread, g, materialize_grads=True)
    with torch.no_grad():
        rise = (g * (problem.project(x, 0.4001, 1) - problem.project(x, 0.4, 1))).sum()
    torch.testing.assert_close(slope, rise / 1e-4, rtol=0.02, atol=1e-5)


def test_training_lowers_the_solvers_error_and_its_schedules_are_used(train):
    weights = train("run", {"images": 40, "validation.every_images": 40, "validation.size": 32})
    prior = ctrecon.load_prior(weights, device="cpu")
    assert {name: len(rows) for name, rows in prior.schedules.items()} == {"fast": 2, "default": 3}
    assert prior.schedules["fast"][0][0] != pytest.approx(0.5, abs=1e-3)
    assert len(scheduled(prior.schedules, schedule="fast").steps) == 2
    series = Series(Stack.of(body_hu(6)[5]), GRID, axial_planes(1, 1))

    def psnr_db(**options):
        result = ctrecon.reconstruct(series, views=6, ideal=True, **options)
        return ctrecon.evaluate(result.series, series).mean.psnr_db

    assert psnr_db(prior=prior) > psnr_db(settings={"steps": 3}) + 1
    record = ctrecon.reconstruct(series, views=6, prior=prior, settings={"spread": 1.5}).series
    assert (
        record.provenance.method["spread"] == "1.5" and "sigma_max" not in record.provenance.method
    )
    later = ctrecon.load_prior(train("next", {"images": 1, "solver.learning_rate": 0}, weights))
    assert np.allclose(later.schedules["default"], prior.schedules["default"], atol=1e-6)


def test_hints_are_learned_and_plain_training_drops_them(train, tmp_path):
    weights = train("run", {"images": 3, "optimizer.learning_rate": 0.01}, init="bundled")
    prior, x = ctrecon.load_prior(weights, device="cpu"), torch.rand(2, 16, 16)
    quiet, loud = (Hinted(prior, *[size * x.flip(-1)] * 3)(x, 0.1) for size in (0, 0.1))
    assert quiet.shape == x.shape and (quiet - loud).abs().max() > 1e-3
    plain = {"images": 1, "batch": 1, "data.patch": 16, "validation.every_images": 0}
    options = {"data": tmp_path / "data.h5", "out": tmp_path / "plain", "device": "cpu"}
    tuned = ctrecon.train(RECIPE.with_stem("fine-tune"), settings=plain, init=weights, **options)
    tuned = ctrecon.load_prior(tuned.weights, device="cpu")
    assert not (tuned.takes_hints or tuned.schedules)
    torch.testing.assert_close(tuned(x, 0.1), prior(x, 0.1), atol=5e-3, rtol=0)


def test_training_and_reconstruction_show_the_network_the_same(monkeypatch):
    monkeypatch.setattr(Prior, "allows_bf16", False)
    shape = {"widths": [4], "blocks": 1, "hints": True}
    card = Card(network=shape, hu_range=(-500, 900), sigma_range=(0.01, 1))
    network, (x, *hints) = build_network(shape), torch.rand(4, 1, 8, 8)
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    learning = Hinted(_Learning(network, card, nullcontext), *hints)
    fixed = Hinted(Prior(network, card, torch.device("cpu")), *hints)
    torch.testing.assert_close(learning(x, torch.tensor(0.1)), fixed(x, 0.1))


def test_a_stopped_run_resumes_bit_for_bit(train):
    steady = {"optimizer.decay_share": 0, "batch": 2}
    train("parts", steady | {"images": 2})
    runs = [train(name, steady | {"images": 4}) for name in ("parts", "whole")]
    found, wanted = (read_checkpoint(run.with_name("checkpoint.pt"))["network"] for run in runs)
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)


def test_it_trains_on_a_gpu(gpu, train):
    settings = {"images": 2, "solver.depth": 2, "solver.slabs": 3}
    assert ctrecon.load_prior(train("run", settings, device="cuda")).schedules


def test_links_trained_alone_help_a_stack_and_leave_a_lone_slice_as_it_was(train):
    unlinked = train("unlinked", {"images": 1})
    settings = {"solver.depth": 3, "solver.slabs": 2, "solver.links_only": True}
    settings |= {"solver.steps": {"fast": 2}, "optimizer.warmup_images": 0}
    untrained = train("untrained", settings | {"images": 1}, unlinked)
    linked = train("linked", settings | {"images": 12, "optimizer.learning_rate": 0.02}, unlinked)
    series = Series(Stack.of(body_hu(6)), GRID, axial_planes(6, 2, 2))

    def solved(prior, **options):
        scan = {"views": 6, "ideal": True, "interleave": 3, "preset": "fast"}
        return np.asarray(ctrecon.reconstruct(series, prior=prior, **scan, **options))

    assert solved(linked, volume=False) == pytest.approx(solved(unlinked, volume=False), abs=0.01)
    assert np.std(solved(linked) - body_hu(6)) < 0.98 * np.std(solved(untrained) - body_hu(6))
    assert ctrecon.load_prior(linked).schedules.keys() == {"fast", "default"}


def test_links_that_saw_only_interleaved_views_leave_equal_views_to_the_pull(train):
    unlinked = train("unlinked", {"images": 1})
    settings = {"solver.depth": 3, "solver.links_only": True, "solver.interleave_share": 1}
    linked = train("linked", settings | {"images": 1}, unlinked)
    series = Series(Stack.of(body_hu(4)), GRID, axial_planes(4, 2, 2))

    def change_hu(**scan):
        scan |= {"views": 6, "ideal": True, "preset": "fast"}
        found = [ctrecon.reconstruct(series, prior=prior, **scan) for prior in (linked, unlinked)]
        return np.ptp(np.array(found), axis=0).max()

    assert change_hu() < 0.01 < 1 < change_hu(interleave=3)


def test_slabs_are_even_runs_of_one_patient(tmp_path):
    heights, patients = [0, 2, 4, 6, 8, 30, 32, 34, 36, 39], [0] * 7 + [1] * 3
    places = zip(patients, heights, strict=True)
    write_dataset(tmp_path / "d.h5", [("train", p, GRID, np.zeros((32, 32)), z) for p, z in places])
    split = Split(tmp_path / "d.h5", "train")
    assert slabs_of(split, 3, 1).tolist() == [[0, 1, 2], [1, 2, 3], [2, 3, 4]]
    assert slabs_of(split, 3, 2).tolist() == [[0, 2, 4]]


def test_samples_draw_every_kind_of_scan():
    scans = [draw_scan(seed, 256, 1.4, Solving()) for seed in range(600)]
    views = [scan.geometry.views for scan in scans]
    assert min(views) == 8 and 90 < max(views) <= 180
    assert len({(scan.ideal, bool(scan.geometry.fan)) for scan in scans}) == 4
    assert min(scan.photons for scan in scans) < 1.2e4
    assert any(np.ptp(scan.geometry.angles_rad) < 2.2 for scan in scans)


def test_a_batch_has_one_preset_so_that_ranks_take_as_long(train, tmp_path):
    solver = {"size": 32, "views": [4, 12], "steps": {"fast": 2, "default": 3}}
    recipe = Recipe.parse({"images": 24, "batch": 3, "data": {"patch": 16}, "solver": solver}, "")
    samples = ScannedSamples(Split(tmp_path / "data.h5", "train"), recipe)
    presets = np.reshape([samples[index][0] for index in range(24)], (8, 3))
    assert (presets[:, 0] == presets.T).all() and set(presets[:, 0]) == {0, 1}


def test_what_is_set_replaces_what_was_learned(monkeypatch):
    monkeypatch.setattr("ctrecon.solvers.schedule.difficulty", lambda problem: 1)

    def table(**settings):
        return np.array(scheduled({"fast": LEARNED, "best": LEARNED * 4}, **settings).steps)

    assert np.allclose(table(steps=3), LEARNED)
    assert table(steps=5)[:, 0] == pytest.approx([0.4, 0.3, 0.2, 0.15, 0.1])
    assert table(steps=3, sigma_max=1.6)[:, 0] == pytest.approx([1.6, 0.4, 0.1])
    assert table(steps=3, gradient_weight=0)[:, 2:4].tolist() == [[0, 0], [0, 0.1], [0, 0.2]]


def test_learned_sigmas_follow_the_share_that_each_slices_rays_fix():
    def factor(views, *variances):
        operator = radon(grid, covering_geometry(grid, even_angles_rad(views)))
        y = torch.zeros(len(variances) or 2, *operator.measurement_shape)
        variance = y + torch.tensor(variances).view(-1, 1, 1) if variances else None
        return difficulty(Problem(y, operator, variance))

    # Each view has about as many independent rays as a side has pixels, and more on a slant.
    grid = ImageGrid(128, 128, 1, 1)
    assert factor(8) == pytest.approx((0.1 * 128 / (8 * 1.15)) ** 0.5, rel=0.15)
    assert factor(32) == pytest.approx(factor(8) / 2, rel=0.15)
    quiet, noisy, useless = factor(32, 1e-6, 0.1, 1e3).flatten().tolist()
    assert (quiet, useless) == pytest.approx((factor(32), 2), rel=0.02)
    assert 1.3 * quiet < noisy == pytest.approx(factor(32, 0.1))


def test_a_sigma_that_was_set_is_not_scaled(monkeypatch):
    monkeypatch.setattr("ctrecon.solvers.schedule.difficulty", lambda problem: 4)

    def sigmas(**settings):
        return [step.sigma for step in scheduled({"default": LEARNED}, **settings).steps]

    assert sigmas() == pytest.approx([1.6, 0.8, 0.4])
    assert sigmas(sigma_max=0.4) == pytest.approx([0.4, 0.4, 0.4])
    assert sigmas(sigma_max=0.4, sigma_min=0.1) == pytest.approx([0.4, 0.2, 0.1])


@pytest.mark.parametrize("orientations", [2, 8])
def test_a_slices_result_does_not_depend_on_the_noise_of_the_others(orientations):
    network, card = read_network("bundled")
    card = card.model_copy(update={"schedules": {"a": LEARNED}, "orientations": orientations})
    prior = type("Exact", (Prior,), {"allows_bf16": False})(network, card, torch.device("cpu"))
    grid = ImageGrid(32, 24, 1.5, 1.5)
    operator = radon(grid, covering_geometry(grid, even_angles_rad(8)))
    y = operator(torch.tensor(body_hu(2)[..., :32, :24] / 2000 + 0.5).float())
    variance = torch.ones_like(y) * torch.tensor([1e-5, 0.1]).view(2, 1, 1)
    solver = Solver.choose(settings={"steps": 3})

    def solved(at):
        problem = Problem.of_batch(y[at], operator, variance[at])
        return solver(problem, prior, Noise(0, [3 * n for n in at], at))

    torch.testing.assert_close(
        solved([0, 1]), torch.cat([solved([0]), solved([1])]), atol=1e-4, rtol=0
    )


def test_a_short_arc_gets_twice_the_steps_between_the_learned_noise_levels():
    def sigmas(**settings):
        prior = Trained({"default": LEARNED})
        ctrecon.solve(operator(torch.ones(1, 32, 32)), operator, prior=prior, settings=settings)
        return np.array(prior.seen)

    operator = radon(GRID, covering_geometry(GRID, even_angles_rad(4, 90)))
    assert sigmas() / sigmas()[0] == pytest.approx([1, 0.8, 0.6, 0.45, 0.35, 0.25])
    assert sigmas(gradient="backward", steps=2) == pytest.approx([0.7, 0.107])  # the rule's


def test_solve_gives_what_reconstruct_gives_on_a_short_arc():
    options = {"views": 8, "arc_deg": 100, "pixel_size_mm": 1.5, "ideal": True}
    scan = ctrecon.simulate(body_hu(1), **options)
    y = np.asarray(scan.sinograms) / scan.attenuation_per_unit
    solved = ctrecon.solve(y, radon(scan.grid, scan.geometry), preset="fast")
    wanted = np.asarray(ctrecon.reconstruct(scan, preset="fast"))
    assert 2000 * solved - 1000 == pytest.approx(wanted, abs=0.5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"machine.micro_batch": 2, "batch": 2}, "micro_batch does not apply"),
        ({"solver.views": [9, 3]}, "smaller number first"),
        ({"solver.steps": {"quick": 3}}, "fast"),
        ({"solver.depth": 6}, "no 6 neighbouring slices"),
        ({"solver.links_only": True}, "depth above 1"),
    ],
)
def test_a_recipe_that_cannot_hold_is_refused(train, settings, words):
    with pytest.raises(InputError, match=words):
        train("run", settings)


@pytest.mark.parametrize("kind", ["phantom", "metal"])
def test_samples_hold_the_phantoms_and_metal_that_are_asked_for(tmp_path, kind):
    write_dataset(tmp_path / "d.h5", [("train", 0, GRID, hu) for hu in body_hu(2)])
    solver = {"size": 32, "ideal_share": 0, f"{kind}_share": 1}
    recipe = Recipe(images=1, batch=1, solver=solver, data={"patch": 16})
    samples = ScannedSamples(Split(tmp_path / "d.h5", "train"), recipe)
    for index in range(4):
        hu = samples[index][1] * 2000 - 1000
        assert (hu.max() > 3000) == (kind == "metal")
        is_flat = np.abs(np.diff(hu))[hu[..., 1:] > -900] < 0.01
        assert kind == "metal" or is_flat.mean() > 0.2


def test_it_trains_on_more_views_than_the_pixels_tell_apart(train):
    dense = {"solver.views": [200, 200], "solver.ideal_share": 0, "solver.steps": {"fast": 2}}
    assert ctrecon.load_prior(train("run", dense | {"images": 1})).schedules["fast"]
