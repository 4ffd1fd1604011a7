"""From stored pixels to HU, in every encoding."""

import tracemalloc

import imagecodecs
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import encaps, uid

from ctrecon import InputError
from ctrecon.io.images.series_files import read_series
from tests.dicom_builders import (
    TEST_FILES,
    base_hu,
    convert,
    ct_slice,
    enhanced_ct,
    save,
)
from tests.io.reading_support import CONVERTERS, HU, hu_of, zipped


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


@pytest.mark.skipif(not hasattr(imagecodecs, "htj2k_encode"), reason="needs a newer imagecodecs")
def test_high_throughput_jpeg_2000_gives_the_same_pixels(tmp_path):
    dataset = ct_slice(HU[0])
    stream = imagecodecs.htj2k_encode(dataset.pixel_array, reversible=True)
    dataset.PixelData = encaps.encapsulate([bytes(stream)])
    dataset.file_meta.TransferSyntaxUID = uid.HTJ2KLossless
    assert_array_equal(hu_of(save([dataset], tmp_path))[0], HU[0])


@pytest.mark.parametrize("stored", [0, 24, 2048, 32768])
def test_a_blank_slice_in_lossless_jpeg_is_not_taken_for_damaged(tmp_path, stored):
    hu = np.full((1, 32, 32), stored - 1024)
    save([ct_slice(hu[0], PixelRepresentation=0)], tmp_path)
    convert(tmp_path, "dcmcjpeg")
    assert_array_equal(hu_of(tmp_path), hu)


@pytest.mark.parametrize(
    ("tool", "damage"),
    [
        # Bytes in the middle shift every later pixel, and libjpeg says nothing.
        ("dcmcjpeg", lambda stream: stream[:150] + bytes(24) + stream[150:]),
        # The second segment's offset, which some native decoders follow out of the stream.
        ("dcmcrle", lambda stream: stream[:8] + b"\0\0\0\x70" + stream[12:]),
    ],
)
def test_a_damaged_stream_is_refused(tmp_path, tool, damage):
    convert(save([ct_slice(HU[0])], tmp_path), tool)
    dataset = pydicom.dcmread(tmp_path / "0.dcm")
    dataset.PixelData = encaps.encapsulate([damage(encaps.get_frame(dataset.PixelData, 0))])
    dataset.save_as(tmp_path / "0.dcm")
    with pytest.raises(InputError, match=r"0\.dcm.*cannot be decoded"):
        hu_of(tmp_path)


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


def test_the_real_series_matches_pydicom(shared_data):
    folder = shared_data / "ct" / "series"
    files = sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda f: f.ImagePositionPatient[2])
    series = read_series(folder)
    assert len(series) == 18
    assert_array_equal(series.images[7], files[7].pixel_array + files[7].RescaleIntercept)
