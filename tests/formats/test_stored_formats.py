"""Files that each format's first code made from a phantom. They are never remade."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import ImageGrid
from ctrecon.io.files.results import read_result
from ctrecon.io.files.versions import VERSIONS
from ctrecon.io.images.series_files import read_series
from ctrecon.io.models.dataset import Split
from ctrecon.io.scans.scan_file import read_scan
from ctrecon.series import Stack, axial_planes
from tests.phantoms import body_hu

FIRST = Path(__file__).with_name("1")
PHANTOM_HU = body_hu(2, size=16)


def test_every_format_and_version_has_a_file():
    for kind, newest in VERSIONS.items():
        for version in range(1, newest + 1):
            assert list(FIRST.with_name(str(version)).glob(f"{kind}.*")), (kind, version)


def test_scan():
    scan = read_scan(FIRST / "scan.h5")
    assert scan.geometry.fan == ctrecon.FanBeam(595, 490.6, curved=True)
    assert (scan.geometry.center_offset_mm, scan.noise.photons, scan.noise.ideal) == (2, 1e8, False)
    assert (scan.header["00100020"]["Value"], scan.planes[1].height_mm) == (["MRN4711"], 2)
    images = ctrecon.reconstruct(scan, method="art").series.images
    assert np.abs(np.asarray(images) - PHANTOM_HU).mean() < 40


def test_helical_scan_of_version_2():
    scan = read_scan(FIRST.with_name("2") / "scan.h5")
    assert (scan.geometry.cone.rows, scan.geometry.cone.row_offset_mm) == (4, 0.5)
    assert scan.geometry.pitch == pytest.approx(-0.9)
    assert [plane.height_mm for plane in scan.planes] == [0, 2, 4, 6]
    images = ctrecon.reconstruct(scan, method="art").series.images
    assert np.abs(np.asarray(images) - body_hu(4, size=16)).mean() < 50


def test_interleaved_scan_of_version_3():
    scan = read_scan(FIRST.with_name("3") / "scan.h5")
    assert np.degrees(scan.select([1]).geometry.angles_rad[:2]) == pytest.approx([7.5, 22.5], 1e-3)
    images = ctrecon.reconstruct(scan, method="art").series.images
    assert np.abs(np.asarray(images) - PHANTOM_HU).mean() < 40


def test_calibration():
    scan = ctrecon.simulate(PHANTOM_HU, views=2, pixel_size_mm=3, detectors=25)
    found = ctrecon.calibrate(scan, calibration=FIRST / "calibration.json")
    assert found.center_offset_mm == pytest.approx(2, abs=0.2)
    assert found.sources == {"center_offset_mm": "file", "binning": "file"}


def test_series():
    series = read_series(FIRST / "series.h5")
    assert np.array_equal(series.images, PHANTOM_HU)
    assert (series.grid.pixel_size_mm, series.planes[1].height_mm) == (1.5, 2)
    assert series.header["00100020"]["Value"] == ["MRN4711"]


def test_dataset():
    split = Split(FIRST / "dataset.h5", "train")
    assert np.array_equal([split.image(0), split.image(1)], PHANTOM_HU)
    assert split.grid(1).pixel_size_mm == 1.5


def test_weights():
    prior = ctrecon.load_prior(FIRST / "weights.safetensors", device="cpu")
    denoised = prior(torch.from_numpy(PHANTOM_HU) / 2000 + 0.5, 0.1)
    assert denoised.numpy() == pytest.approx(np.load(FIRST / "denoised.npy"), abs=1e-3)


def test_weights_with_schedules_of_version_2():
    prior = ctrecon.load_prior(FIRST.with_name("2") / "weights.safetensors", device="cpu")
    assert prior.schedules == {"fast": ((0.3, 0.1, 1.2, 0.0, 1.5), (0.05, 0.0, 1.4, 0.2, 1.0))}
    denoised = prior(torch.from_numpy(PHANTOM_HU) / 2000 + 0.5, 0.1)
    assert denoised.numpy() == pytest.approx(np.load(FIRST / "denoised.npy"), abs=1e-3)


def test_checkpoint(tmp_path):
    shutil.copy(FIRST / "checkpoint.pt", tmp_path)
    steps = []
    ctrecon.train(
        FIRST / "recipe.toml",
        data=FIRST / "dataset.h5",
        out=tmp_path,
        settings={"images": 6},
        progress=lambda done, total: steps.append(done),
    )
    assert steps == [6]


def test_a_data_set_of_photographs():
    image = Split(FIRST / "photographs.h5", "train").image(0)
    assert np.array_equal(image, PHANTOM_HU[[0, 1, 0]])


def test_a_baselines_weights():
    series = ctrecon.Series(Stack.of(body_hu(1)), ImageGrid(32, 32, 1.5, 1.5), axial_planes(1, 1))
    options = {"views": 6, "ideal": True, "method": "sin-4c-prn", "device": "cpu"}
    result = ctrecon.reconstruct(series, weights=FIRST / "baseline.safetensors", **options)
    assert result.series.images[0] == pytest.approx(np.load(FIRST / "refined.npy"), abs=0.5)


def test_results():
    image, figures = read_result(FIRST / "results.npz")
    assert np.sqrt(np.mean((image.clip(-1000) - PHANTOM_HU[1]) ** 2)) == pytest.approx(
        figures["rmse_hu"]
    )


@pytest.mark.parametrize(
    ("name", "fact"),
    [
        ("scan.h5", "curved=True"),
        ("series.h5", "16x16"),
        ("dataset.h5", "train"),
        ("weights.safetensors", "widths: [4]"),
        ("checkpoint.pt", "images: 4"),
    ],
)
def test_inspect_describes_each(run, name, fact):
    code, printed, _ = run("inspect", FIRST / name)
    assert (code, fact in printed) == (0, True)
