"""Where rays cross slices, test_cones.py bounds the seams instead."""

from functools import cache
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import ctrecon
from ctrecon.priors.prior import Prior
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
