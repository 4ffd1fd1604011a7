"""`ctrecon view`, as far as it needs no browser."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import ctrecon
from ctrecon import ImageGrid, InputError, Series
from ctrecon.evaluation.sheets import Shown, slice_sheet
from ctrecon.evaluation.viewer.interpolation import interpolated
from ctrecon.evaluation.viewer.labels import labels_of
from ctrecon.provenance import Provenance
from ctrecon.series import Plane, Stack


def ramp(grid, planes):
    """Its value is linear in the patient's coordinates, so interpolation is exact."""

    def image(plane):
        rows, columns = np.indices(grid.shape)[..., None]
        across = columns * grid.column_spacing_mm * np.array(plane.row_direction)
        down = rows * grid.row_spacing_mm * np.array(plane.column_direction)
        return (plane.first_pixel_mm(grid) + across + down) @ [3, -2, 5]

    return Series(Stack.of(np.array([image(plane) for plane in planes])), grid, tuple(planes))


@pytest.mark.parametrize("seed", range(6))
def test_interpolation_puts_each_value_at_its_place(seed):
    random = np.random.default_rng(seed)
    cos, sin = np.cos(turn := random.uniform(0, 7)), np.sin(turn)
    directions = (cos, sin, 0), tuple(random.choice([-1, 1]) * np.array([-sin, cos, 0]))
    heights = random.permutation(6) * 2.5
    grid = ImageGrid(50, 60, *random.uniform(0.6, 2, 2))
    source = ramp(grid, [Plane((4, -3, z), *directions) for z in heights])
    onto = ramp(ImageGrid(6, 8, 1.5, 1.1), [Plane((6, -2, z)) for z in (1, 5, 12.2, 14)])
    found = np.asarray(interpolated(source, onto))
    np.testing.assert_allclose(found[:3], onto.images[:3], atol=1e-3)
    assert np.isnan(found[3]).all()


def test_interpolation_invents_nothing_in_a_gap_or_beside_the_field():
    source = ramp(ImageGrid(4, 4, 1, 1), [Plane((1, 1, z), thickness_mm=2) for z in (0, 2, 20)])
    onto = ramp(ImageGrid(8, 8, 1, 1), [Plane((1, 1, z)) for z in (1, 10, 20.9)])
    is_known = np.isfinite(interpolated(source, onto))
    assert is_known.sum(axis=(1, 2)).tolist() == [16, 0, 16]
    assert is_known[0, 2:6, 2:6].all()


def test_a_series_of_another_place_is_refused(prone, tmp_path):
    series = ctrecon.read_series(prone)
    with pytest.raises(InputError, match=r"result 2 does not go.*no slice in the same place"):
        ctrecon.view(series.select([0, 1]), series.select([7, 8]), out=tmp_path / "x.html")


def test_labels_hold_as_few_facts_as_tell_runs_apart():
    def labels(*changes):
        made = [Provenance("1", "", {"views": "8"}, {}, {"method": "mcg"} | own) for own in changes]
        series = ramp(ImageGrid(2, 2, 1, 1), [Plane((0, 0, 0))])
        return labels_of([replace(series, provenance=each) for each in made])

    assert labels({"seed": "0"}) == ["mcg 8 views"]
    assert labels({"steps": "2", "eta": "1"}, {"steps": "4", "eta": "0"}, {"method": "fbp"}) == [
        "1: mcg 8 views, steps 2",
        "2: mcg 8 views, steps 4",
        "3: fbp 8 views",
    ]


@pytest.mark.parametrize("out", ["dicom", "x.h5", "x.nii.gz", "x.nrrd"])
def test_a_stored_result_keeps_its_method_and_warnings(body, tmp_path, out):
    made = ctrecon.reconstruct(body, views=8, arc_deg=90, method="fbp", out=tmp_path / out).series
    stored = ctrecon.read_series(tmp_path / out)
    assert (facts := stored.provenance) == made.provenance
    assert facts.label == "fbp 8 views" and "cover 90 degrees" in facts.warnings[-1]
    again = ctrecon.reconstruct(stored, views=8, method="art").series.provenance
    assert again.label == "art 8 views" and facts.warnings[-1] not in again.warnings


def test_pictures_come_from_three_commands(run, body, tmp_path):
    result, scan = tmp_path / "x.npy", (body, "--views", 12, "--method", "fbp", "--slices", "1:3")
    pictures = [tmp_path / f"{name}.png" for name in "abc"]
    assert run("reconstruct", *scan, "--out", result)[0] == 0
    commands = [
        ("reconstruct", *scan, "--out"),
        ("evaluate", result, body, "--slices", "1:3", "--picture"),
        (
            "view",
            result,
            result,
            "--reference",
            body,
            "--slices",
            "1:3",
            "--window",
            "lung",
            "--out",
        ),
    ]
    assert [run(*words, path)[0] for words, path in zip(commands, pictures, strict=True)] == [0] * 3
    widths = [Image.open(path).width for path in pictures]
    assert widths == sorted(set(widths))
    assert "--overwrite" in run(*commands[1], pictures[1])[2]


def test_an_array_in_first_place_does_not_excuse_the_others(prone, tmp_path):
    series, options = ctrecon.read_series(prone), {"reference": prone, "slices": "0:3"}
    ctrecon.view(series.images[:3], series.select(range(3)), out=tmp_path / "a.png", **options)
    with pytest.raises(InputError, match="result 2 does not go with the others"):
        ctrecon.view(series.images[:3], series.select([2, 3, 4]), out=tmp_path / "b.png", **options)


def test_a_sheet_scores_each_result_on_its_own_grid(prone):
    series = ctrecon.read_series(prone).select([0])
    shown = [Shown("", series.resized((8, 16))), Shown("", series)]
    titles = [axis.get_title() for axis in slice_sheet(shown, series).axes[1:3]]
    assert titles == ["\ninf dB"] * 2


def test_a_sheet_says_which_way_a_prone_patient_lies(prone):
    def letters(series):
        return [text.get_text() for text in slice_sheet([Shown("", series)]).axes[0].texts]

    assert letters(ctrecon.read_series(prone)) == ["R", "P"]
    assert letters(ctrecon.read_series(np.zeros((2, 8, 8)), pixel_size_mm=1)) == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"out": "x.pdf"}, r"\.html or \.png"),
        ({"window": "lungs"}, "did you mean 'lung'"),
        ({"reference": np.zeros((2, 32, 32))}, "9 slices and the reference 2"),
        ({"reference": np.zeros((9, 32, 9))}, "same field of view"),
    ],
)
def test_what_cannot_be_shown_is_refused(prone, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        ctrecon.view(prone, **{"out": tmp_path / "x.html"} | options)
