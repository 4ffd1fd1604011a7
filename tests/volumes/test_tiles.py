"""Where rays cross slices, test_cones.py bounds the seams instead."""

from functools import cache
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import ctrecon
from ctrecon.priors.prior import Prior
from ctrecon.series import Plane, Stack
from ctrecon.volumes import tiles
from tests.phantoms import body_hu

SLICES = 7


@cache
def pixels(method, geometry, most):
    options = {"views": 6, "size": 16, "photons": 1e5, "pixel_size_mm": 1.5, "volume": False}
    options["settings"] = {} if method == "fbp" else {"steps": 3}
    with (
        mock.patch.object(tiles, "MAX_SLICES", most),
        mock.patch.object(Prior, "allows_bf16", False),
    ):
        result = ctrecon.reconstruct(body_hu(SLICES), method=method, geometry=geometry, **options)
    return np.asarray(result)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    method=st.sampled_from(["mcg", "dds", "fista-tv", "fbp"]),
    geometry=st.sampled_from(["parallel", "fan"]),
    most=st.integers(1, SLICES - 1),
)
def test_tiles_of_any_size_give_the_same_pixels(method, geometry, most):
    whole = pixels(method, geometry, SLICES)
    np.testing.assert_allclose(pixels(method, geometry, most), whole, rtol=0, atol=0.1)


def test_coupled_tiles_overlap_where_slices_are_near():
    heights = [*range(0, 40, 2), *range(60, 100, 2)]
    planes = tuple(Plane((0.0, 0.0, float(z)), thickness_mm=2.0) for z in heights)
    series = ctrecon.Series(Stack.of(body_hu(40, size=8)), ctrecon.ImageGrid(8, 8, 2, 2), planes)
    with mock.patch.object(tiles, "COUPLED_SLICES", 12):
        found = tiles.tiles_of(ctrecon.simulate(series, views=4), couples=True)
    assert [tile.slices for tile in found] == [range(z, z + 10) for z in (0, 10, 20, 30)]
    assert [tile.rows for tile in found] == [range(11), range(9, 20), range(20, 31), range(29, 40)]
