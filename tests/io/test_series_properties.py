"""What holds for any series. The examples are the same in every run."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from ctrecon.grids import ImageGrid
from ctrecon.io.images.series_files import read_series, write_series
from ctrecon.provenance import SIMULATED, Provenance
from ctrecon.series import Plane, Series, Stack
from tests.dicom_builders import base_hu, enhanced_ct, oriented_slices, save, voxel_places

seeded = settings(max_examples=20, derandomize=True, database=None, deadline=None)
sides, lengths = st.integers(1, 6), st.floats(0.1, 5)
points = st.tuples(*[st.floats(-500, 500)] * 3)
# Scanners' right angles, and the diagonals at which the nearest axis is in doubt.
angles = st.sampled_from([0, 45, 90, 180, -90]) | st.floats(-180, 180)
turns = st.tuples(angles, angles, angles).map(
    lambda each: Rotation.from_euler("zyx", each, degrees=True).as_matrix()
)


@st.composite
def any_series(draw):
    shape, (across, down, normal) = draw(st.tuples(sides, sides, sides)), draw(turns).tolist()
    start, step = np.array(draw(points)), draw(lengths)
    centers = (start + np.outer(range(shape[0]), normal) * step).tolist()
    planes = tuple(Plane(tuple(center), tuple(across), tuple(down), step) for center in centers)
    units = draw(st.sampled_from(["hu", "attenuation"]))
    peak = draw(st.sampled_from([3071, 11_040, 50_000])) if units == "hu" else 0.03
    values = np.random.default_rng(draw(st.integers(0, 99))).uniform(-0.2, 1, shape) * peak
    grid = ImageGrid(*shape[1:], draw(lengths), draw(lengths))
    return Series(Stack.of(values), grid, planes, units=units)


MADE = Provenance(
    "1", SIMULATED, {"views": "8"}, {"binning": "2 (user)"}, {"method": "art"}, "", ("Few; views",)
)


@pytest.mark.parametrize("name", ["dicom", "a.npy", "a.nii", "a.nii.gz", "a.nrrd", "a.h5"])
@seeded
@given(series=any_series())
def test_what_is_written_reads_back(name, series):
    with TemporaryDirectory() as folder:
        write_series(replace(series, provenance=MADE), path := Path(folder, name))
        back = read_series(path, pixel_size_mm=1 if name == "a.npy" else None)
        rounding = {"hu": 0.5, "attenuation": 0.03 / 2**15}[series.units] * (name == "dicom")
        assert_allclose(back.images, series.images, rtol=0, atol=rounding)
    if name != "a.npy":
        assert_allclose(voxel_places(back), voxel_places(series), rtol=0, atol=1e-3)
        assert (back.units, back.provenance) == (series.units, MADE)


@seeded
@given(turn=turns, order=st.permutations(range(5)), numbers=st.permutations(range(5)))
def test_any_order_of_files_gives_the_same_series(turn, order, numbers):
    slices = oriented_slices(hu := base_hu(5, (3, 4)), turn[:2].ravel(), 2 * turn[2])
    with TemporaryDirectory() as folder:
        first = read_series(save(slices, Path(folder, "in order")))
        for dataset, number in zip(slices, numbers, strict=True):
            dataset.InstanceNumber = number
        names = [f"{place % 2}/{place}" for place in order]
        second = read_series(save(slices, Path(folder, "shuffled"), names))
        assert_array_equal(second.images, hu)
    assert (second.grid, second.planes, second.header) == (first.grid, first.planes, first.header)


@seeded
@given(order=st.permutations(range(5)))
def test_any_order_of_frames_gives_the_same_series(order):
    with TemporaryDirectory() as folder:
        series = read_series(save([enhanced_ct(hu := base_hu(5, (3, 4)), order)], Path(folder)))
        assert_array_equal(series.images, hu)
    assert [order[plane.source_frame - 1] for plane in series.planes] == list(range(5))
