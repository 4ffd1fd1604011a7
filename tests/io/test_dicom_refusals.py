"""DICOM that cannot be used, and the error that says why."""

import pydicom
import pytest
from numpy.testing import assert_array_equal

from ctrecon.errors import InputError
from ctrecon.io.images.dicom import entries, find_series
from ctrecon.io.images.series_files import read_series
from tests.dicom_builders import (
    TEST_FILES,
    convert,
    ct_slice,
    ct_slices,
    make_uid,
    save,
    write_base,
)
from tests.io.reading_support import CONVERTERS, HU, OTHER_HU, hu_of, zipped


@pytest.mark.parametrize("syntax", ["implicit", "deflated", "JPEG-LS", "bare explicit"])
def test_a_slice_cut_anywhere_fails_its_series_and_no_other(tmp_path, syntax):
    write_base(tmp_path / "a", HU[:2])
    write_base(tmp_path / "b", OTHER_HU[:1], SeriesInstanceUID=make_uid(2))
    convert(tmp_path / "a", *CONVERTERS[syntax])
    whole = (tmp_path / "a/1.dcm").read_bytes()
    for length in range(9, len(whole) - 4, 53):
        (tmp_path / "a/1.dcm").write_bytes(whole[:length])
        damaged, sound = find_series(tmp_path).series
        with pytest.raises(InputError, match=r"a/1\.dcm"):
            damaged.load()
        assert_array_equal(sound.load().images, OTHER_HU[:1])


def test_cut_pixels_spare_another_series_in_the_same_folder(tmp_path):
    save(ct_slices(HU) + ct_slices(OTHER_HU, SeriesInstanceUID="1.2", SeriesNumber=3), tmp_path)
    (tmp_path / "4.dcm").write_bytes((tmp_path / "4.dcm").read_bytes()[:-10])
    with pytest.raises(InputError, match=r"4\.dcm.*cut short"):
        read_series(tmp_path, series=1)
    assert_array_equal(hu_of(tmp_path, series=2), OTHER_HU)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"Rows": 60000, "Columns": 60000}, "between 1 and 8192"),
        ({"Rows": 8000}, "cut short"),
        ({"Rows": 8}, "more pixels"),
        ({"NumberOfFrames": 2**30}, "number of frames"),
        ({"NumberOfFrames": 2}, "position for each"),
        ({"PixelSpacing": None}, "PixelSpacing"),
        ({"PixelSpacing": [0, 0]}, "pixel size"),
        ({"RescaleIntercept": None}, "RescaleIntercept"),
        ({"RescaleSlope": 0}, "RescaleSlope"),
        ({"ImagePositionPatient": None}, "ImagePositionPatient"),
        ({"ImageOrientationPatient": [1, 0, 0, 1, 0, 0]}, "ImageOrientationPatient"),
    ],
)
def test_an_impossible_header_is_refused_by_name(tmp_path, tags, cause):
    save([*ct_slices(HU[:2]), ct_slice(HU[2], 4, **tags)], tmp_path)
    for path in (tmp_path, tmp_path / "2.dcm"):
        with pytest.raises(InputError, match=rf"2\.dcm.*{cause}"):
            read_series(path)


def projection():
    dataset = ct_slice(HU[0])
    dataset.private_block(0x7029, "DetectorSystemArrangementModule", create=True)
    return dataset


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: pydicom.dcmread(TEST_FILES / "MR_small.dcm"), "MR data"),
        (lambda: ct_slice(HU[0], Modality="PT", SOPClassUID="1.2.840.10008.5.1.4.1.1.128"), "PET"),
        (projection, "DICOM-CT-PD"),
        (lambda: ct_slice(HU[0], RescaleType="Z_EFF"), "not CT numbers"),
    ],
)
def test_other_kinds_of_data_are_named(tmp_path, make, kind):
    with pytest.raises(InputError, match=f"no CT series.*{kind}"):
        read_series(save([make()], tmp_path))


def test_a_missing_path_and_an_empty_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_series(tmp_path / "nothing")
    with pytest.raises(InputError, match="no files"):
        read_series(tmp_path)


def test_a_zip_that_claims_too_much_is_refused(tmp_path, monkeypatch):
    write_base(tmp_path / "in")
    monkeypatch.setattr(entries, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_series(zipped(tmp_path / "in"))
