"""What must hold for any geometry."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ctrecon import ConeBeam, FanBeam, ImageGrid, ScanGeometry, VolumeGrid, radon
from ctrecon.operators.cone import ConeRadon
from tests.operators.plain import PlainConeRadon, PlainRadon

quickly = settings(max_examples=40, derandomize=True, deadline=None, database=None)
FANS = [FanBeam(150, 100), FanBeam(70, 60, curved=True)]
LENGTHS = st.floats(0.3, 3)
GRIDS = st.builds(ImageGrid, st.integers(1, 24), st.integers(1, 24), LENGTHS, LENGTHS)
ANGLES = st.floats(-6, 6) | st.sampled_from(np.arange(8) * np.pi / 4)


@st.composite
def geometries(draw, fans=(None, *FANS)):
    detectors, spacing = draw(st.integers(1, 40)), draw(LENGTHS)
    offset = draw(st.floats(-0.49, 0.49)) * detectors * spacing
    angles, fan = draw(st.lists(ANGLES, min_size=1, max_size=10)), draw(st.sampled_from(fans))
    return ScanGeometry(angles, detectors, spacing, offset, fan)


@st.composite
def cones(draw):
    """Views may climb, wobble, miss the volume and leave out rows."""
    fan, random = draw(geometries(FANS)), np.random.default_rng(draw(st.integers(0, 99)))
    climb = np.outer(np.arange(fan.views) - 3, [0, 0, draw(st.floats(-8, 8))])
    shifts = climb + random.uniform(-3, 3, (2, fan.views, 3))
    rows = ConeBeam(draw(st.integers(1, 50)), draw(LENGTHS), draw(st.floats(-9, 9)), *shifts)
    volume = VolumeGrid(draw(GRIDS), draw(st.integers(1, 50)), draw(LENGTHS))
    used = random.random((rows.rows, fan.views)) < draw(st.sampled_from([0.1, 0.9, 1]))
    return volume, replace(fan, cone=rows), used


def inputs(operator, batch, dtype):
    generator = torch.Generator().manual_seed(0)
    shapes = operator.image_shape, operator.measurement_shape
    return (torch.rand(batch, *shape, dtype=dtype, generator=generator) for shape in shapes)


def assert_adjoint(operator, batch, dtype, tolerance):
    x, y = (each - 0.5 for each in inputs(operator, batch, dtype))
    gap = (operator(x) * y).sum() - (x * operator.T(y)).sum()
    assert gap.abs() <= tolerance * operator(x.abs()).norm() * y.norm()


def assert_alike(operator, other, batch, dtype, tolerance):
    x, y = inputs(operator, batch, dtype)
    for found, wanted in (operator(x), other(x)), (operator.T(y), other.T(y)):
        assert (found - wanted).norm() <= tolerance * (wanted.norm() + 1)


@quickly
@given(GRIDS, geometries(), st.integers(1, 20))
def test_slices_have_an_exact_adjoint_and_agree_with_plain_torch(grid, geometry, batch):
    compiled, plain = radon(grid, geometry), PlainRadon(grid, geometry)
    assert_adjoint(compiled, batch, torch.float32, 1e-6)
    assert_adjoint(compiled, batch, torch.float64, 1e-13)
    assert_adjoint(plain, batch, torch.float64, 1e-13)
    assert_alike(compiled, plain, batch, torch.float32, 1e-4)


@quickly
@given(cones(), st.integers(1, 2))
def test_cones_have_an_exact_adjoint_and_agree_with_plain_torch(scan, batch):
    compiled, plain = ConeRadon(*scan), PlainConeRadon(*scan)
    assert_adjoint(compiled, batch, torch.float32, 1e-6)
    assert_adjoint(plain, batch, torch.float64, 1e-13)
    # A crossing on the edge between two bins may be rounded into either. At right angles the
    # middle row of pixels lies on one, so the views are turned a little.
    volume, geometry, used = scan
    turned = volume, replace(geometry, angles_rad=np.add(geometry.angles_rad, 0.01)), used
    assert_alike(ConeRadon(*turned), PlainConeRadon(*turned), batch, torch.float32, 1e-3)


@pytest.mark.astra
@quickly
@given(GRIDS, geometries([None, FANS[0]]), st.sampled_from([1, 4]))
def test_astras_adjoint_is_exact(grid, geometry, batch):
    square = replace(grid, row_spacing_mm=grid.column_spacing_mm)
    assert_adjoint(radon(square, geometry, backend="astra"), batch, torch.float32, 1e-5)


@pytest.mark.astra
@quickly
@given(GRIDS, geometries([None]))
def test_parallel_rays_agree_with_astra(grid, geometry):
    square = replace(grid, row_spacing_mm=grid.column_spacing_mm)
    # Along a diagonal, rounding decides between rows and columns.
    geometry = replace(geometry, angles_rad=np.add(geometry.angles_rad, 1e-3))
    ours, theirs = (radon(square, geometry, backend=name) for name in ("torch", "astra"))
    assert_alike(ours, theirs, 1, torch.float32, 1e-4)
