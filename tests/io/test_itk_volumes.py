"""NRRD and MetaImage, as ITK saves them and as other programs do."""

import gzip
import json

import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal

from ctrecon.errors import InputError
from ctrecon.io.images.itk_volumes import ItkFile, read_itk_volume
from ctrecon.io.images.series_files import read_series
from ctrecon.io.images.stated import Stated
from tests.dicom_builders import base_hu, voxel_places, write_base

HU = base_hu(4, (6, 9))
RAW = HU.astype("<i2").tobytes()
NRRD = {
    "type": "short",
    "dimension": 3,
    "space": "left-posterior-superior",
    "sizes": "9 6 4",
    "space directions": "(0.8,0,0) (0,0.5,0) (0,0,2)",
    "endian": "little",
    "encoding": "raw",
}
META = {"NDims": 3, "DimSize": "9 6 4", "ElementSpacing": "0.8 0.5 2", "ElementType": "MET_SHORT"}
META["TransformMatrix"] = "1 0 0 0 1 0 0 0 1"


def typed(path, data=RAW, **fields):
    """A file whose header is typed here. A field given as None is left out."""
    if path.suffix in (".nrrd", ".nhdr"):
        fields = NRRD | {key.replace("_", " "): value for key, value in fields.items()}
        lines = ["NRRD0005", *(f"{key}: {value}" for key, value in fields.items() if value), ""]
    else:
        fields = META | fields | {"ElementDataFile": fields.get("ElementDataFile", "LOCAL")}
        lines = [f"{key} = {value}" for key, value in fields.items() if value]
    path.write_bytes("\n".join([*lines, ""]).encode() + data)
    return path


def as_itk(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "Größe 1.mhd"])
@pytest.mark.parametrize(("order", "packed"), [("LPS", True), ("RAS", False), ("IRA", True)])
def test_a_converted_series_equals_its_dicom(tmp_path, caplog, name, order, packed):
    write_base(tmp_path / "in", HU, PixelSpacing=[0.5, 0.8])
    sitk.WriteImage(sitk.DICOMOrient(as_itk(tmp_path / "in"), order), tmp_path / name, packed)
    series = read_series(tmp_path / name)
    assert_array_equal(series.images, HU)
    assert_allclose(voxel_places(series), voxel_places(read_series(tmp_path / "in")), atol=1e-5)
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "data", "fields"),
    [
        ("a.nrrd", HU.astype(">f8").tobytes(), {"type": "double", "endian": "big"}),
        ("a.nrrd", " ".join(map(str, HU.astype(int).flat)).encode(), {"encoding": "ascii"}),
        ("a.nrrd", b"spare" + RAW, {"byte_skip": -1}),
        ("a.nrrd", b"a line\n" + RAW, {"line_skip": 1}),
        ("a.nrrd", RAW, {"space": "RAS", "space_directions": "(-.8,0,0) (0,-.5,0) (0,0,2)"}),
        (
            "a.nrrd",
            RAW,
            {"space_directions": "(.08,0,0) (0,.05,0) (0,0,.2)", "space_units": '"cm" "cm" "cm"'},
        ),
        ("a.mha", HU.astype(">i2").tobytes(), {"BinaryDataByteOrderMSB": True}),
        (
            "a.mha",
            RAW,
            {"NDims": 4, "DimSize": "9 6 4 1", "ElementSpacing": "0.8 0.5 2 1"}
            | {"TransformMatrix": " ".join(map(str, np.eye(4).flat))},
        ),
        ("a.mha", gzip.compress(RAW), {"CompressedData": True}),
        ("a.nrrd", gzip.compress(b"spare" + RAW) + b"\n", {"encoding": "gzip", "byte_skip": 5}),
        ("a.mha", (HU + 1024).astype("<i2").tobytes(), {"ElementToIntensityFunctionOffset": -1024}),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_other_spellings_give_the_same_volume(tmp_path, caplog, name, data, fields):
    series = read_series(typed(tmp_path / name, data, **fields))
    assert_array_equal(series.images, HU)
    assert_allclose(voxel_places(series)[-1, -1, -1], [6.4, 2.5, 6])
    assert not caplog.text


def test_a_detached_header_skips_what_comes_before_the_pixels(tmp_path):
    (tmp_path / "a.raw").write_bytes(bytes(7) + RAW)
    path = typed(tmp_path / "a.mhd", b"", HeaderSize=7, ElementDataFile="a.raw")
    assert_array_equal(read_series(path).images, HU)


NO_SPACE = {"space": None, "space_directions": None}
OPTIONS = {
    "--orientation": {"orientation": "RAS"},
    "--pixel-size": {"pixel_size_mm": 0.5},
    "--slice-spacing": {"slice_spacing_mm": 2},
}


@pytest.mark.parametrize(
    ("name", "fields", "lacking"),
    [
        ("a.nrrd", NO_SPACE, list(OPTIONS)),
        ("a.nrrd", NO_SPACE | {"spacings": "0.5 0.5 2"}, ["--orientation"]),
        ("a.nrrd", NO_SPACE | {"spacings": "0.5 0.5 NaN"}, ["--orientation", "--slice-spacing"]),
        (
            "a.nrrd",
            {"space": "scanner-xyz", "space_directions": "(.5,0,0) (0,.5,0) (0,0,2)"},
            ["--orientation"],
        ),
        (
            "a.nrrd",
            {"space": "RAS", "space_units": '"pixel" "pixel" "pixel"'},
            ["--pixel-size", "--slice-spacing"],
        ),
        ("a.mha", {"ElementSpacing": "0.5 0.5 2", "TransformMatrix": None}, ["--orientation"]),
        (
            "a.mha",
            {"ElementSpacing": None, "Offset": "0 0 7", "TransformMatrix": "-1 0 0 0 -1 0 0 0 1"},
            ["--pixel-size", "--slice-spacing"],
        ),
        ("a.mha", {"ElementSpacing": "1 1 1"}, list(OPTIONS)),  # as ITK saves a plain array
    ],
    ids=str,
)
def test_what_a_file_does_not_state_is_asked_for(tmp_path, caplog, name, fields, lacking):
    path = typed(tmp_path / name, **fields)
    with pytest.raises(InputError) as refusal:
        read_series(path)
    assert [option for option in OPTIONS if option in str(refusal.value)] == lacking
    stated = {key: value for option in lacking for key, value in OPTIONS[option].items()}
    series = read_itk_volume(path, Stated(**stated))
    assert_array_equal(series.images, HU[:, ::-1, ::-1])
    places = voxel_places(series)
    assert_allclose(places[-1, -1, -1] - places[0, 0, 0], [4, 2.5, 6])
    assert not caplog.text


def test_a_file_of_two_axes_is_a_slice_with_no_thickness(tmp_path):
    fields = NO_SPACE | {"dimension": 2, "sizes": "9 6", "spacings": "0.5 0.5"}
    series = read_itk_volume(typed(tmp_path / "a.nrrd", RAW[:108], **fields), Stated("LPS"))
    assert_array_equal(series.images, HU[:1])
    assert series.planes[0].thickness_mm is None


def test_views_with_no_spacing_are_not_given_one(tmp_path):
    with pytest.raises(InputError, match="how large its pixels are"):
        ItkFile.open(typed(tmp_path / "a.mha", ElementSpacing=None)).affine()


@pytest.mark.parametrize(
    ("name", "data", "fields", "cause"),
    [
        ("a.nrrd", RAW[:-1], {}, "cut short"),
        ("a.nrrd", RAW, {"sizes": "8 6 4"}, "more pixels"),
        ("a.nrrd", RAW, {"sizes": "9000 6 4"}, "8192"),
        ("a.nrrd", RAW, {"sizes": "8000 8000 9000"}, "cut short"),
        ("a.nrrd", gzip.compress(RAW), {"sizes": "8000 8000 90", "encoding": "gz"}, "cut short"),
        ("a.nrrd", gzip.compress(RAW)[:-4], {"encoding": "gzip"}, "cut short"),
        ("a.nrrd", gzip.compress(bytes(10**7)), {"encoding": "gzip"}, "unpacks to more"),
        ("a.nrrd", gzip.compress(RAW), {"sizes": "8 6 4", "encoding": "gzip"}, "more pixels"),
        ("a.nrrd", b"1 2", {"sizes": "8000 8000 90", "encoding": "ascii"}, "cut short"),
        ("a.nrrd", RAW, {"encoding": "bzip2"}, "bzip2"),
        ("a.nrrd", RAW, {"type": "shrot"}, "damaged.*shrot"),
        ("a.nhdr", b"", {"data_file": "lost.raw"}, "lost.raw.*beside"),
        ("a.nhdr", b"", {"data_file": "../a.raw"}, "outside"),
        ("a.mhd", b"", {"ElementDataFile": "/a.raw"}, "outside"),
        ("a.mhd", b"", {"ElementDataFile": "a%03d.raw 1 4 1"}, "several files"),
        ("a.mha", RAW, {"DimSize": "8000 8000 90"}, "cut short"),
        ("a.mha", gzip.compress(RAW)[:-8] + bytes(8), {"CompressedData": True}, "damaged"),
        ("a.mha", RAW * 3, {"ElementNumberOfChannels": 3}, "3 volumes or channels"),
        ("a.mha", RAW, {"TransformMatrix": "1 0 0 1 0 0 0 0 1"}, "orientation"),
        ("a.mha", RAW, {"NDims": -3}, "damaged"),
        ("a.mha", RAW, {"NDims": "3\nstray"}, "damaged"),
        ("a.mha", RAW, {"NDims": None}, "not an NRRD or MetaImage"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_false_claims_are_refused_on_opening(tmp_path, name, data, fields, cause):
    with pytest.raises(InputError, match=cause):
        read_series(typed(tmp_path / name, data, **fields))


def test_the_commands_take_and_give_nrrd(body, tmp_path, run):
    source, scan, out = (tmp_path / name for name in ("in.mha", "scan.h5", "out.nrrd"))
    sitk.WriteImage(as_itk(body), source)
    assert "1.5 x 1.5 x 2" in run("inspect", source)[1]
    assert run("simulate", source, "--views", 30, "--slices", ":2", "--out", scan)[0] == 0
    assert run("reconstruct", scan, "--set", "steps=4", "--samples", 2, "--out", out)[0] == 0
    assert json.loads(run("evaluate", out, body, "--json")[1])["psnr_db"] > 25
    deviation = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "out_std.nrrd"))
    assert (deviation.shape, np.all(deviation >= 0), deviation.any()) == ((2, 32, 32), True, True)
