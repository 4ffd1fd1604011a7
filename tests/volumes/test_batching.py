"""A GPU takes tiles, samples and cases together, and gives what the CPU gives one by one."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import Denoiser, ImageGrid, Series
from ctrecon.evaluation.benchmarking.cases import Case
from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.benchmarking.store import Store
from ctrecon.evaluation.benchmarking.suite import load_suite
from ctrecon.intake.images import scan_of_images
from ctrecon.options.scan import ScanOptions
from ctrecon.priors.turned import Turned
from ctrecon.series import Stack, axial_planes
from ctrecon.solvers.table import Solver
from ctrecon.volumes.capacity import BYTES_A_VALUE
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of
from tests.dicom_builders import write_base
from tests.phantoms import body_hu

SCAN = {"views": 4, "size": 16, "photons": 1e6}
SHORT = {"settings": {"steps": 2, "cg_steps": 1}, **SCAN}
SLICE_BYTES = 16 * 16 * BYTES_A_VALUE


@pytest.fixture
def volume(tmp_path, monkeypatch):
    """Three tiles of six coupled slices."""
    monkeypatch.setattr("ctrecon.volumes.tiles.COUPLED_SLICES", 6)
    monkeypatch.setattr("ctrecon.volumes.tiles.OVERLAP", 0)
    write_base(tmp_path / "volume", body_hu(18), PixelSpacing=[1.5, 1.5])
    return tmp_path / "volume"


@pytest.fixture
def batches(monkeypatch):
    """The slices of each call of a solver. More than `batches.most` exhaust the memory."""

    class Batches(list):
        most = np.inf

    def counting(self, problem, prior, noise):
        if (slices := problem.y.shape[:2].numel()) > sizes.most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        sizes.append(slices)
        return call(self, problem, prior, noise)

    sizes, call = Batches(), Solver.__call__
    monkeypatch.setattr(Solver, "__call__", counting)
    return sizes


@pytest.fixture
def free(monkeypatch):
    """Give the CPU a GPU's room for so many slices, which is quicker than pretending one."""
    return lambda slices: monkeypatch.setattr(
        "ctrecon.volumes.capacity.free_bytes", lambda device: slices * SLICE_BYTES
    )


@pytest.fixture(autouse=True)
def float32(monkeypatch):
    monkeypatch.setattr("ctrecon.priors.prior.Prior.allows_bf16", False)


def assert_same(found, wanted):
    assert np.asarray(found.images) == pytest.approx(np.asarray(wanted.images), abs=0.05)


def test_a_default_run_on_18_slices_makes_few_uploads(gpu, volume, batches):
    ctrecon.reconstruct(volume, **SCAN | {"size": 8})
    assert batches == [18]
    # The noise of 12 steps takes 6, and the weights one.
    assert gpu.uploads.total() <= 15, gpu.uploads


def test_weights_arrive_together_and_unchanged(gpu):
    found = ctrecon.load_prior(device="cuda").network.state_dict()
    assert gpu.uploads.total() == 1
    assert all(weight.is_cuda for weight in found.values())
    with gpu.set_aside():
        wanted = ctrecon.load_prior(device="cpu").network.state_dict()
        torch.testing.assert_close(found, wanted, rtol=0, atol=0, check_stride=True)


def test_batches_follow_the_free_memory_and_change_nothing(volume, batches, free):
    wanted = ctrecon.reconstruct(volume, samples=3, device="cpu", **SHORT)
    trials = 5  # the deviation map's pilot and four rescans, which go one by one
    assert batches == [6] * 3 * (3 + trials)
    for slices, sizes in {
        13: [12, 6, *[6] * trials] * 3,
        40: [36, *[12] * trials, 18, *[6] * trials],
    }.items():
        batches.clear()
        free(slices)
        found = ctrecon.reconstruct(volume, samples=3, device="cpu", **SHORT)
        assert batches == sizes
        assert_same(found.series, wanted.series)
        assert_same(found.deviation, wanted.deviation)
        assert found.relative_residual == pytest.approx(wanted.relative_residual, rel=0.01)


def test_a_batch_that_does_not_fit_is_halved_until_one_tile_fails(volume, batches, free):
    wanted = ctrecon.reconstruct(volume, device="cpu", **SHORT)
    free(1000)
    batches[:], batches.most = [], 12
    assert_same(ctrecon.reconstruct(volume, device="cpu", **SHORT).series, wanted.series)
    assert batches == [12, 6]
    batches.most = 5
    with pytest.raises(torch.OutOfMemoryError):
        ctrecon.reconstruct(volume, device="cpu", **SHORT)


def test_tiles_of_one_batch_are_stored_and_sharded_apart(volume, tmp_path, batches, free):
    wanted = ctrecon.reconstruct(volume, device="cpu", **SHORT)
    batches.clear()
    free(1000)
    options = {"out": tmp_path / "x.npy", "device": "cpu", **SHORT}
    assert ctrecon.reconstruct(volume, shard=(0, 2), **options) is None
    assert len(list((tmp_path / "x.npy.partial").glob("*.npz"))) == 2
    assert_same(ctrecon.reconstruct(volume, **options).series, wanted.series)
    assert batches == [12, 6]


def test_tiles_that_a_truncated_object_widens_stay_apart(batches, free):
    hu = np.full((18, 32, 32), -1000.0)
    hu[:12, 12:20, 12:20] = hu[12:, 3:29, 3:29] = 0
    images = Stack(hu.shape, hu.__getitem__)
    series = Series(images, ImageGrid(32, 32, 1.5, 1.5), axial_planes(18, 2))
    scan = scan_of_images(series, ScanOptions.parse(SCAN, "scan"), 0)
    lines = np.asarray(scan.sinograms)[..., 6:-6]
    narrow = replace(scan.geometry, detectors=lines.shape[-1])
    scan = replace(scan, sinograms=Stack(lines.shape, lines.__getitem__), geometry=narrow)
    scan = replace(scan, faultless=False)
    job = TileSolver(scan, Solver.choose("art", settings={"steps": 2}), None, torch.device("cpu"))
    wanted = [job.solve(tile).images for tile in tiles_of(job.scan)]
    batches.clear()
    free(1000)
    found = [tile.images for _, tile in job.solve_each(map(job.posed, tiles_of(job.scan)))]
    assert batches == [12, 6]
    assert np.array(found) == pytest.approx(np.array(wanted), abs=0.05)


class Lopsided(Denoiser):
    orientations = 8

    def __call__(self, x, sigma):
        return x.cumsum(-1)

    def with_variance(self, x, sigma):
        return self(x, sigma), x.cumsum(-2)


@pytest.mark.parametrize("shape", [(4, 4), (4, 6)])
def test_each_run_of_a_batch_is_turned_as_it_is_alone(shape):
    x, runs = torch.rand(5, *shape, generator=torch.Generator().manual_seed(0)), [0, 0, 1, 2, 2]
    together, apart = Turned(Lopsided(), runs), [Turned(Lopsided(), run) for run in runs]
    for _ in range(3):
        wanted = [own.with_variance(item[None], 1) for own, item in zip(apart, x, strict=True)]
        joined = tuple(map(torch.cat, zip(*wanted, strict=True)))
        torch.testing.assert_close(together.with_variance(x, 1), joined)


SUITE = """
title = "Batches"
scans.few = { views = 4, size = 16, photons = 1e6 }
[[rows]]
label = "MCG"
method = "mcg"
samples = 2
settings = { steps = 2, cg_steps = 1, gradient = "backward" }
"""


def test_a_benchmark_batches_its_own_like_cases_and_shares_their_cost(
    gpu, tmp_path, batches, monkeypatch
):
    (tmp_path / "suite.toml").write_text(SUITE)
    grids = [ImageGrid(32, 32, pixel, pixel) for pixel in (1.5, 2, 1.5, 1.5, 1.5)]
    cases = [
        Case(1, Series(Stack.of(hu), grid, axial_planes(5, 2)[index : index + 1]))
        for index, (hu, grid) in enumerate(zip(body_hu(5), grids, strict=True))
    ]

    def clock():
        """Each call of the solver takes six seconds."""
        return 6.0 * len(batches)

    monkeypatch.setattr(
        "ctrecon.evaluation.benchmarking.study.clock_for", lambda device: (clock, "pretended")
    )

    def figures(device):
        shared = load_suite(tmp_path / "suite.toml"), tmp_path, Store(tmp_path / device, None)
        prior = ctrecon.load_prior(device=device)
        study = CtStudy(*shared, prior, torch.device(device), 0, cases, None, "auto")
        study.queue = study.work()[:4]  # the last is another shard's
        assert all(study.run(job) is not None for job in study.queue)
        return [record.figures for record in study.records]

    found = figures("cuda")
    assert batches == [6, 2]
    assert [each.pop("seconds") for each in found] == [2, 6, 2, 2]
    with gpu.set_aside():
        wanted = figures("cpu")
    assert [each.pop("seconds") for each in wanted] == [12] * 4
    assert wanted[0]["forward_passes"] == wanted[0]["backward_passes"] == 4
    assert found == [pytest.approx(each, rel=1e-3, nan_ok=True) for each in wanted]
