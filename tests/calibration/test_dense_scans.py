"""Dense rows are surveyed on a few of their views, and their views may be joined."""

from dataclasses import replace

import numpy as np
import pytest

from ctrecon import ConeBeam, FanBeam, ImageGrid, Scan, ScanGeometry, VolumeGrid
from ctrecon.calibration.lines import is_dense
from ctrecon.calibration.rays import completed, corrected, joined_rows
from ctrecon.calibration.views import joined_views, with_views_joined
from ctrecon.geometry import even_angles_rad
from ctrecon.scan import Depth
from ctrecon.series import Stack, axial_planes
from tests import solids

WATER, PHOTONS = 0.0192, 1e5
BODY = [(WATER, (6, -9, 0), (70, 50, 900)), (WATER / 2, (30, 10, 0), (12, 12, 20))]


def scan_of(geometry, pixels, shapes=BODY):
    lines = solids.views(shapes, geometry).astype(np.float32)
    grid = ImageGrid(pixels, pixels, 200 / pixels, 200 / pixels)
    depth = Depth.of(VolumeGrid(grid, 2, 2.0))
    return Scan(Stack.of(lines), geometry, grid, axial_planes(2, 2.0), depth=depth)


def circle(views, detectors, spacing_mm, **shifts):
    cone = ConeBeam(4, 1.5, **shifts)
    return ScanGeometry(
        even_angles_rad(views, 360), detectors, spacing_mm, 0, FanBeam(600, 300), cone
    )


def test_each_fault_of_one_dense_row_is_found_though_rows_are_joined():
    scan, random = scan_of(circle(720, 200, 1.5), 200), np.random.default_rng(0)
    clean = np.asarray(scan.sinograms)
    lines = np.log(PHOTONS / random.poisson(PHOTONS * np.exp(-clean))).astype(np.float32)
    lines[0, :, 70] += 0.035  # too little to be sought in the joined row
    lines[1, 301, 120] = np.nan
    lines[2] += random.normal(0, 0.004, 200).astype(np.float32)
    assert is_dense(lines) and joined_rows(scan) == 2
    rays = corrected(scan, lines, 2)
    assert np.argwhere(rays.findings["bad_channels"]).tolist() == [[0, 70]]
    assert rays.findings["dead_rays"].tolist() == [0, 1, 0, 0]
    assert np.flatnonzero(rays.findings["gain_ripple"]).tolist() == [2]
    error = rays.lines - clean.reshape(2, 2, 720, 200).mean(axis=1)
    assert np.mean(error[0] ** 2 / rays.variance[0]) == pytest.approx(1, abs=0.25)
    # Its other row is alive.
    assert rays.variance[0, 301, 120] / rays.variance[0, 300, 120] == pytest.approx(2, abs=0.2)


def test_a_dense_scan_that_overfills_its_grid_is_widened():
    scan = scan_of(circle(720, 200, 1.5), 100)
    scan = replace(scan, grid=ImageGrid(64, 64, 2.0, 2.0))
    rays = completed(scan, corrected(scan.correcting(binning=1), np.asarray(scan.sinograms)))
    assert rays.grid.columns * 2.0 >= 152 and not rays.findings["is_cut"].any()


def flying(views, first, across_mm=0.2):
    """Four places, as a Siemens scanner's spot has, from the one numbered `first`."""
    place = first + np.arange(views)
    spot = np.stack([across_mm * (-1) ** place, 20 * (place // 2 % 2), place // 2 % 2], axis=1)
    return circle(views, 64, 4.5, source_shifts_mm=spot)


@pytest.mark.parametrize("first", [0, 1])
def test_joined_views_are_those_of_the_joined_geometry(first):
    smooth = [(WATER / 20, (20, -9, 0), (r, 0.7 * r, 900)) for r in np.linspace(30, 70, 20)]
    scan = replace(scan_of(flying(290, first), 64, smooth), faultless=True)
    scan = replace(scan, noise=replace(scan.noise, photons=PHOTONS))
    assert joined_views(scan) == 2
    rays = corrected(scan, np.asarray(scan.sinograms))
    joined = with_views_joined(rays, 2)
    assert joined.geometry.views == 145 + first
    assert set(joined.geometry.shifts_mm[0][:, 1]) == {0, 20}
    assert np.abs(joined.lines - solids.views(smooth, joined.geometry)).mean() < 1e-3
    assert np.sum(1 / joined.variance) == pytest.approx(np.sum(1 / rays.variance), rel=1e-4)


def test_views_that_the_grid_resolves_stay_apart():
    assert joined_views(scan_of(flying(240, 0), 64)) == 1
    assert joined_views(scan_of(flying(290, 0, across_mm=2), 64)) == 1
    assert joined_views(scan_of(flying(290, 0), 64).correcting(binning=1)) == 1
