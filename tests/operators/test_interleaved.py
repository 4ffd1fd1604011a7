"""Slices that have angles of their own."""

import numpy as np
import pytest
import torch
from skimage.transform import radon as skimage_radon

import ctrecon
from ctrecon import ImageGrid, InputError, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.io.scans.scan_file import read_scan
from tests.phantoms import body_hu

GRID = ImageGrid(32, 32, 1.5, 1.5)
BODY = {"pixel_size_mm": 1.5, "slice_spacing_mm": 2}


def degrees(scan, index):
    return np.degrees(scan.select([index]).geometry.angles_rad)


@pytest.mark.parametrize(
    ("options", "step"),
    [({}, 10), ({"geometry": "fan"}, 20), ({"clockwise": True}, -10), ({"arc_deg": 90}, 5)],
)
def test_each_slice_is_turned_by_its_share_of_the_gap(options, step):
    scan = ctrecon.simulate(body_hu(5), views=6, interleave=3, **BODY, **options)
    for index in range(5):
        wanted = step * (3 * np.arange(6) + index % 3)
        assert degrees(scan, index) == pytest.approx(wanted, abs=0.01)
    assert degrees(scan.select([2, 4]), 1) == pytest.approx(degrees(scan, 4))
    assert scan.facts()["interleave"] == "3"


@pytest.mark.parametrize("slices", [1, 2, 4, 7])
def test_it_is_each_slices_own_operator(slices):
    geometry = covering_geometry(GRID, even_angles_rad(5)).interleaved(3).of_slices(range(slices))
    whole, x = radon(GRID, geometry), torch.rand(2, slices, 32, 32)
    y, damping = whole(x), torch.rand(2 * slices, *geometry.shape)
    change = whole.correction(y.flatten(0, 1), damping, steps=2).view_as(x)
    for z in range(slices):
        own = radon(GRID, geometry.of_slices([z]))
        torch.testing.assert_close(y[:, z], own(x[:, z]))
        torch.testing.assert_close(whole.T(y)[:, z], own.T(y[:, z]))
        torch.testing.assert_close(whole.fbp(y)[:, z], own.fbp(y[:, z]))
        alone = own.correction(y[:, z], damping[z::slices], steps=2)
        torch.testing.assert_close(change[:, z], alone, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("listed", [False, True])
def test_scikit_images_sinograms_with_angles_for_each_slice(listed, tmp_path):
    hu = np.pad(body_hu(4, size=41), ((0, 0), (8, 8), (8, 8)), constant_values=-1000)
    lists = 6.0 * np.arange(30) + 2 * (np.arange(4)[:, None] % 3) + listed * np.c_[[0, 50, 0, 9]]
    mu = 0.0192 * 1.5 * (1 + hu / 1000)
    lines = np.stack([skimage_radon(*pair).T for pair in zip(mu, lists, strict=True)])
    np.savetxt(tmp_path / "angles.csv", lists, delimiter=",")
    np.save(tmp_path / "lines.npy", lines)
    options = {"angles_deg": tmp_path / "angles.csv"} if listed else {"interleave": 3}
    found = ctrecon.reconstruct(tmp_path / "lines.npy", method="art", **BODY, **options)
    errors = np.abs(np.asarray(found) - hu).mean(axis=(1, 2))
    assert errors.max() < 1.15 * errors[0] < 25


def test_a_scan_file_keeps_them(tmp_path):
    scan = ctrecon.simulate(body_hu(4), views=6, interleave=2, out=tmp_path / "scan.h5", **BODY)
    assert read_scan(tmp_path / "scan.h5").geometry == scan.geometry


@pytest.mark.parametrize(("views", "interleave", "turns"), [(12, None, 3), (13, 2, 2), (12, 1, 1)])
def test_a_helix_repeats_its_angles_only_after_so_many_turns(views, interleave, turns):
    options = {"geometry": "helical", "detector_rows": 2, "interleave": interleave}
    turned = ctrecon.simulate(body_hu(8), views=views, **BODY, **options).geometry.turned_rad
    whole = (turned / (2 * np.pi))[np.isclose(np.cos(turned), 1, rtol=0, atol=1e-9)]
    assert whole[1] == pytest.approx(turns)
    assert views - 1 < 2 * np.pi / turned[1] < views + 1e-6


def test_a_cone_is_refused():
    with pytest.raises(InputError, match="share their views"):
        ctrecon.simulate(body_hu(4), views=6, interleave=2, geometry="cone", **BODY)
