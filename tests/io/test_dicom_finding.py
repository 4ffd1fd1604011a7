"""Which files of a tree make which series, and in what order."""

import logging
import os
import shutil
import zipfile

import pydicom
import pytest
from numpy.testing import assert_array_equal
from pydicom import uid

from ctrecon.errors import InputError
from ctrecon.io.images.dicom import find_series
from ctrecon.io.images.series_files import read_series
from tests.dicom_builders import (
    IDENTITY,
    TEST_FILES,
    base_hu,
    ct_slice,
    ct_slices,
    make_uid,
    save,
    write_base,
)
from tests.io.reading_support import HU, OTHER_HU, hu_of, zipped

CORONAL = [1, 0, 0, 0, 0, -1]


def reasons(path):
    return dict(find_series(path).skipped)


@pytest.mark.parametrize("numbers", [[1] * 5, [5, 4, 3, 2, 1], [1, 4, 2, 5, 3]])
def test_slices_are_sorted_by_position_not_by_name_or_number(tmp_path, numbers):
    slices = [ct_slice(HU[i], 2 * i, InstanceNumber=n) for i, n in enumerate(numbers)]
    assert_array_equal(hu_of(save(slices, tmp_path, list("caebd"))), HU)


def test_a_real_series_whose_numbers_rise_as_z_falls():
    folder = TEST_FILES / "dicomdirtests/98892001/CT5N"
    files = [pydicom.dcmread(path) for path in sorted(folder.iterdir(), reverse=True)]
    series = read_series(folder)
    assert [plane.source_uid for plane in series.planes] == [file.SOPInstanceUID for file in files]
    assert_array_equal(series.images, [file.pixel_array - 1024 for file in files])


@pytest.mark.parametrize("kind", ["LOCALIZER", "AXIAL"])
def test_a_localiser_with_the_series_uid_is_left_out_and_said_so(tmp_path, caplog, kind):
    tags = {"ImageOrientationPatient": CORONAL, "ImageType": ["ORIGINAL", "PRIMARY", kind]}
    save([ct_slice(HU[0], ConvolutionKernel="T20s", **tags), *ct_slices(HU)], tmp_path)
    with caplog.at_level(logging.INFO, "ctrecon"):
        assert_array_equal(hu_of(tmp_path), HU)
    assert reasons(tmp_path) == {"0.dcm": "localiser"}
    assert "localiser (1)" in caplog.text


@pytest.mark.parametrize("new_uid", [False, True])
def test_a_copied_file_is_dropped(tmp_path, new_uid):
    write_base(tmp_path)
    copy = pydicom.dcmread(tmp_path / "2.dcm")
    if new_uid:
        copy.SOPInstanceUID = uid.generate_uid()
    save([copy], tmp_path, ["again/2.dcm"])
    assert_array_equal(hu_of(tmp_path), HU)
    assert reasons(tmp_path) == {"again/2.dcm": "copy of another file"}


def test_slices_that_share_an_instance_uid_are_all_kept(tmp_path):
    write_base(tmp_path, SOPInstanceUID="1.2.3")
    assert_array_equal(hu_of(tmp_path), HU)


@pytest.mark.parametrize(
    ("tags", "shift", "count"),
    [
        ({"AcquisitionNumber": 2}, 0, 5),
        ({"AcquisitionNumber": 2}, 1, 5),
        ({"AcquisitionNumber": 2}, 4, 4),
        ({"TemporalPositionIdentifier": 2}, 0, 5),
        ({}, 0, 5),
        ({}, 4, 5),
        ({}, -2, 3),
        ({}, 1, 5),
    ],
)
def test_phases_under_one_uid_are_separate_series(tmp_path, tags, shift, count):
    later = [
        ct_slice(OTHER_HU[i], 2 * i + shift, InstanceNumber=6 + i, **tags) for i in range(count)
    ]
    save(later + ct_slices(HU), tmp_path)
    with pytest.raises(InputError, match=r"(?s)--series.*acquisition 2 of 2"):
        read_series(tmp_path)
    assert_array_equal(hu_of(tmp_path, series=1), HU)
    assert_array_equal(hu_of(tmp_path, series=2), OTHER_HU[:count])


def test_an_axial_scan_that_numbers_each_rotation_is_one_series(tmp_path):
    save([ct_slice(HU[i], 2 * i, AcquisitionNumber=i // 2) for i in range(5)], tmp_path)
    assert_array_equal(hu_of(tmp_path), HU)


def test_several_series_give_a_table_and_no_identity(tmp_path, caplog):
    write_base(tmp_path / "Doe_Jane", SeriesDescription="DOE Jane MRN4711 19570312 liver")
    write_base(tmp_path / "Roe", OTHER_HU[:3], PatientID="9", SeriesInstanceUID=make_uid(2))
    (tmp_path / "Doe_Jane" / "Doe.txt").write_text("hello")
    with pytest.raises(InputError, match="pick one with --series") as error:
        read_series(tmp_path)
    rows = [line.split() for line in str(error.value).splitlines()[2:]]
    assert rows == [
        ["1", "1", "5", "16x16", "0.75", "B30f", "*", "*", "*", "*", "liver"],
        ["2", "2", "3", "16x16", "0.75", "B30f", "Abdomen"],
    ]
    with caplog.at_level(logging.INFO, "ctrecon"):
        assert_array_equal(hu_of(tmp_path, series=2), OTHER_HU[:3])
    shown = caplog.text + repr(find_series(tmp_path).series) + repr(read_series(tmp_path, series=1))
    assert "not DICOM (1)" in shown
    assert not any(word in shown for word in ["Doe", *IDENTITY.values()])
    with pytest.raises(InputError, match="none is number 0"):
        read_series(tmp_path, series=0)


def test_spacing_is_read_rows_first_and_z_from_positions(tmp_path, caplog):
    hu = base_hu(5, (12, 20))
    write_base(tmp_path, hu, PixelSpacing=[0.5, 2], SpacingBetweenSlices=-7)
    (tmp_path / "2.dcm").unlink()
    series = read_series(tmp_path)
    assert (series.grid.row_spacing_mm, series.grid.column_spacing_mm) == (0.5, 2)
    assert series.planes[0].center_mm == (-10 + 9.5 * 2, -20 + 5.5 * 0.5, 0)
    assert [plane.height_mm for plane in series.planes] == [0, 2, 6, 8]
    assert_array_equal(series.images, hu[[0, 1, 3, 4]])
    assert "1 gap(s) of up to 4 mm" in caplog.text


def test_warnings_name_tilt_and_lossy_compression_and_are_otherwise_absent(tmp_path):
    write_base(tmp_path / "a")
    tilt = {"ImageOrientationPatient": [1, 0, 0, 0, 0.96593, -0.25882]}
    write_base(tmp_path / "b", SeriesInstanceUID=make_uid(2), LossyImageCompression="01", **tilt)
    assert [found.warnings for found in find_series(tmp_path).series] == [
        [],
        ["gantry tilt of 15.0 degrees", "lossy compression"],
    ]


def test_a_file_without_preamble_but_with_file_meta(tmp_path):
    write_base(tmp_path)
    (tmp_path / "1.dcm").write_bytes((tmp_path / "1.dcm").read_bytes()[132:])
    assert_array_equal(hu_of(tmp_path), HU)


def test_files_are_recognised_by_content_in_folders_and_zips(tmp_path):
    names = ["a.IMA", "x/b.DCM", ".hidden/IM0001", "x/y z/1.2.840.5", "Größe é/last.txt"]
    folder = save(ct_slices(HU), tmp_path / "my export", names)
    (folder / "x" / "loop").symlink_to(folder)
    assert_array_equal(hu_of(folder), HU)
    (folder / "x" / "loop").unlink()
    assert_array_equal(hu_of(zipped(folder)), HU)
    assert_array_equal(hu_of(folder / "a.IMA"), HU[:1])


def test_other_files_among_the_slices_are_skipped_and_counted(tmp_path):
    write_base(tmp_path)
    for name in ["dicomdirtests/DICOMDIR", "rtstruct.dcm", "reportsi.dcm", "SC_rgb_rle.dcm"]:
        shutil.copy(TEST_FILES / name, tmp_path)
    dose = {"ImagePositionPatient": None, "SOPClassUID": uid.SecondaryCaptureImageStorage}
    save([ct_slice(HU[0], **dose)], tmp_path, ["dose.dcm"])
    (tmp_path / "._x.dcm").write_bytes(b"\0\5\x16\7\0\2\0\0Mac OS X" + bytes(200))
    (tmp_path / "Thumbs.db").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(500))
    (tmp_path / "empty.dcm").touch()
    assert_array_equal(hu_of(tmp_path), HU)
    found = reasons(tmp_path)
    assert len(found) == 8
    assert found["DICOMDIR"].startswith("DICOMDIR")
    assert found["rtstruct.dcm"].startswith("RT Structure Set")


def test_a_folder_that_cannot_be_listed_is_skipped_and_said_so(tmp_path, monkeypatch):
    def scandir(path, real=os.scandir):
        if str(path).endswith("lost+found"):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    write_base(tmp_path)
    (tmp_path / "lost+found").mkdir()
    monkeypatch.setattr(os, "scandir", scandir)
    assert_array_equal(hu_of(tmp_path), HU)
    assert "cannot be listed" in reasons(tmp_path)["lost+found"]


def test_zip_members_never_reach_the_file_system(tmp_path):
    write_base(tmp_path / "in", HU[:3])
    path = tmp_path / "deep" / "export.zip"
    path.parent.mkdir()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("../escaped.dcm", (tmp_path / "in/0.dcm").read_bytes())
        archive.writestr(f"{tmp_path}/absolute.dcm", (tmp_path / "in/1.dcm").read_bytes())
        link = zipfile.ZipInfo("link.dcm")
        link.external_attr = 0o120777 << 16
        archive.writestr(link, str(tmp_path / "in/2.dcm"))
    before = set(tmp_path.rglob("*"))
    assert_array_equal(hu_of(path), HU[:2])
    assert set(tmp_path.rglob("*")) == before
