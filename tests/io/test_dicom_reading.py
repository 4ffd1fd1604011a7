import logging
import os
import shutil
import tracemalloc
import zipfile

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

from ctrecon.errors import InputError
from ctrecon.io.dicom import entries, find_series
from ctrecon.io.series_files import read_series
from tests.dicom_builders import (
    IDENTITY,
    TEST_FILES,
    base_hu,
    convert,
    ct_slice,
    ct_slices,
    enhanced_ct,
    make_uid,
    save,
    write_base,
)

HU = base_hu()
OTHER_HU = base_hu(seed=1)
CORONAL = [1, 0, 0, 0, 0, -1]


def hu_of(path, **options):
    return np.asarray(read_series(path, **options).images)


def reasons(path):
    return dict(find_series(path).skipped)


def zipped(folder):
    return folder.with_name(shutil.make_archive(folder, "zip", folder).rpartition("/")[2])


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


def test_each_slice_has_its_own_rescale_in_floating_point(tmp_path):
    hu = HU * np.array([1, 0.5, 0.25, 1, 1])[:, None, None]
    rescales = [(1, -1024), (0.5, -1024), (0.25, -300.5), (1, -8192), (0.1, -1000)]
    slices = [
        ct_slice(hu[i], 2 * i, RescaleSlope=slope, RescaleIntercept=shift, PixelRepresentation=0)
        for i, (slope, shift) in enumerate(rescales)
    ]
    assert_allclose(hu_of(save(slices, tmp_path)), hu, atol=1e-3)


@pytest.mark.parametrize(
    ("stored", "intercept", "declared"),
    [
        (-2000, -1024, None),
        (-2000, 0, None),
        (-2000, -1024, ("SS", -2000)),
        (-2000, 0, ("US", 63536)),
        (32767, 0, ("SS", 32767)),
    ],
)
def test_padding_outside_the_scan_circle_is_air(tmp_path, stored, intercept, declared):
    outside = np.hypot(*(np.indices((16, 16)) - 7.5)) > 8
    dataset = ct_slice(np.where(outside, stored + intercept, HU[0]), RescaleIntercept=intercept)
    if declared:
        dataset.add_new("PixelPaddingValue", *declared)
    assert_array_equal(hu_of(save([dataset], tmp_path))[0], np.where(outside, -1000, HU[0]))


def test_water_stays_water_when_the_padding_value_is_zero(tmp_path):
    hu = np.pad(np.zeros((8, 8)), 4, constant_values=-990)
    dataset = ct_slice(hu, RescaleIntercept=0)
    dataset.add_new("PixelPaddingValue", "SS", 0)
    assert_array_equal(hu_of(save([dataset], tmp_path))[0], hu)


def test_signed_12_bit_pixels_without_sign_extension(tmp_path):
    dataset = ct_slice(HU[0], BitsStored=12, HighBit=11, RescaleIntercept=0)
    dataset.PixelData = (HU[0].astype("<i2") & 0xFFF).tobytes()
    assert_array_equal(hu_of(save([dataset], tmp_path))[0], HU[0])


def test_jpeg_2000_whose_stream_and_header_disagree_on_the_sign():
    path = TEST_FILES / "J2K_pixelrep_mismatch.dcm"
    (hu,), stored = hu_of(path), pydicom.dcmread(path).pixel_array
    assert hu[0, 0] == -1000
    assert 20 < np.median(hu[200:300, 200:300]) < 45  # brain
    assert_array_equal(hu, np.where(stored == -2000, -1000, stored))


CONVERTERS = {
    "implicit": ("dcmconv", "+ti"),
    "big endian": ("dcmconv", "+tb"),
    "deflated": ("dcmconv", "+td"),
    "RLE": ("dcmcrle",),
    "JPEG lossless": ("dcmcjpeg", "+el"),
    "JPEG lossless SV1": ("dcmcjpeg", "+e1"),
    "JPEG-LS": ("dcmcjpls",),
    "bare implicit": ("dcmconv", "-F", "+ti"),
    "bare explicit": ("dcmconv", "-F", "+te"),
    "bare big endian": ("dcmconv", "-F", "+tb"),
}
PIXEL_FORMATS = {
    "signed 16": {},
    "unsigned 12": {"PixelRepresentation": 0, "BitsStored": 12, "HighBit": 11},
    "signed 12": {"RescaleIntercept": 0, "BitsStored": 12, "HighBit": 11},
}


@pytest.mark.parametrize("syntax", CONVERTERS)
def test_every_transfer_syntax_gives_the_same_pixels(tmp_path, syntax):
    formats = PIXEL_FORMATS.values()
    save([ct_slice(HU[i], 2 * i, **tags) for i, tags in enumerate(formats)], tmp_path)
    convert(tmp_path, *CONVERTERS[syntax])
    assert_array_equal(hu_of(tmp_path), HU[:3])


@pytest.mark.parametrize("pixel_format", PIXEL_FORMATS)
def test_jpeg_2000_gives_the_same_pixels(tmp_path, pixel_format):
    hu = base_hu(1, (40, 48))
    dataset = ct_slice(hu[0], **PIXEL_FORMATS[pixel_format])
    dataset.compress(uid.JPEG2000Lossless)
    assert_array_equal(hu_of(save([dataset], tmp_path)), hu)


@pytest.mark.parametrize("syntax", ["implicit", "deflated", "RLE", "JPEG lossless", "JPEG-LS"])
def test_enhanced_frames_are_sorted_also_in_a_zip(tmp_path, syntax):
    folder = save([enhanced_ct(HU, [3, 0, 4, 1, 2])], tmp_path / "in")
    convert(folder, *CONVERTERS[syntax])
    assert_array_equal(hu_of(folder), HU)
    series = read_series(zipped(folder))
    assert_array_equal(series.images, HU)
    assert [plane.height_mm for plane in series.planes] == [0, 2, 4, 6, 8]


def test_one_frame_is_read_without_the_others(tmp_path):
    hu = base_hu(64, (128, 128))
    save([enhanced_ct(hu, range(64))], tmp_path)
    tracemalloc.start()
    image = read_series(tmp_path).images[40]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(image, hu[40])
    assert peak < (tmp_path / "0.dcm").stat().st_size * 0.6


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


def test_a_zip_that_claims_too_much_is_refused(tmp_path, monkeypatch):
    write_base(tmp_path / "in")
    monkeypatch.setattr(entries, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_series(zipped(tmp_path / "in"))


def test_the_real_series_matches_pydicom(shared_data):
    folder = shared_data / "ct" / "series"
    files = sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda f: f.ImagePositionPatient[2])
    series = read_series(folder)
    assert len(series) == 18
    assert_array_equal(series.images[7], files[7].pixel_array + files[7].RescaleIntercept)
