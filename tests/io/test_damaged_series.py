"""Damaged files are read or give our own error: never another exception, a crash or a hang."""

import shutil

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from numpy.testing import assert_array_equal
from pydicom import encaps, uid

from ctrecon.errors import InputError
from ctrecon.io.images.series_files import read_series, write_series
from tests.dicom_builders import base_hu, convert, ct_slice, enhanced_ct, save, write_base

HU = base_hu(2, (32, 32))
PIXEL_DATA = b"\xe0\x7f\x10\x00"
# DICOM has no checksum, so nothing can tell another rescale or sign from the true one.
MEANINGS = [b"\x28\x00\x52\x10DS", b"\x28\x00\x53\x10DS", b"\x28\x00\x03\x01US"]


def damaged_versions(whole, count, span=None):
    random = np.random.default_rng(0)
    for trial in range(count):
        start = int(random.integers(span or len(whole)))
        if trial % 4 == 0:
            yield whole[:start]
        else:
            noise = random.bytes(int(random.integers(1, 5)))
            yield whole[:start] + noise + whole[start + len(noise) :]


def outcomes(file, count, span=None, source=None):
    """Each damaged version that is read, with its pixels. Some must be refused."""
    read = []
    for content in damaged_versions(file.read_bytes(), count, span):
        file.write_bytes(content)
        try:
            series = read_series(source or file, pixel_size_mm=1)
            read.append((content, np.asarray(series.images)))
        except InputError:
            continue
        write_series(series, file.parents[1] / "out")
    assert len(read) < count
    assert read or not span, "a header has bytes that do not matter"
    return read


def test_a_damaged_slice_never_shortens_its_series_or_changes_it_unseen(tmp_path):
    write_base(tmp_path / "in", HU)
    check_dicom_outcomes(tmp_path / "in" / "0.dcm", 120)


def test_damaged_multi_frame_files(tmp_path):
    check_dicom_outcomes(save([enhanced_ct(HU, [1, 0])], tmp_path / "in") / "0.dcm", 60)


def check_dicom_outcomes(file, count):
    """Damage to the header leaves the pixels right, unless it is a valid other value."""
    whole = file.read_bytes()
    for content, hu in outcomes(file, count, whole.index(PIXEL_DATA) + 12, source=file.parent):
        assert hu.shape == HU.shape
        if all(value_of(tag, content) == value_of(tag, whole) for tag in MEANINGS):
            assert_array_equal(hu, HU)


def value_of(tag, content):
    start = content.find(tag)
    return content[start + 8 : start + 8 + content[start + 6]] if start > 0 else None


@pytest.mark.parametrize(
    ("name", "span", "meanings"),
    [
        ("a.npy", 128, []),
        ("a.nii", 352, [range(108, 120), range(280, 328)]),  # offset and scale; the sform
    ],
)
def test_damaged_volume_headers(tmp_path, name, span, meanings):
    write_base(tmp_path / "in", HU)
    file = tmp_path / "in" / name
    write_series(read_series(tmp_path / "in"), file)
    whole = file.read_bytes()
    for content, hu in outcomes(file, 80, span):
        if all(content[index] == whole[index] for place in meanings for index in place):
            assert_array_equal(hu, HU)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.h5", "a.zip", "a.nrrd", "a.mha"])
def test_formats_with_checksums_never_give_wrong_pixels(tmp_path, name):
    save([enhanced_ct(HU, [1, 0])], tmp_path / "source")
    file = tmp_path / "in" / name
    file.parent.mkdir()
    if name == "a.zip":
        shutil.make_archive(file.with_suffix(""), "zip", tmp_path / "source")
    elif name == "a.mha":
        image = sitk.GetImageFromArray(HU.astype("i2"))
        image.SetSpacing([1, 1, 2])
        sitk.WriteImage(image, file, useCompression=True)
    else:
        write_series(read_series(tmp_path / "source"), file)
    whole = file.read_bytes()
    for _, hu in outcomes(file, 60):
        assert_array_equal(hu, HU)
    file.write_bytes(whole)
    assert_array_equal(read_series(file).images, HU)


def test_a_damaged_text_heap_does_not_hang_hdf5(tmp_path):
    write_base(tmp_path / "in", HU)
    file = tmp_path / "a.h5"
    write_series(read_series(tmp_path / "in"), file)
    whole = file.read_bytes()
    start = whole.index(b"GCOL") + 16
    file.write_bytes(whole[:start] + bytes(16) + whole[start + 16 :])
    with pytest.raises(InputError, match="damaged"):
        read_series(file)


def compressed(folder, codec):
    dataset = ct_slice(HU[0])
    if codec == "jpeg 2000":
        dataset.compress(uid.JPEG2000Lossless)
    save([dataset], folder)
    if codec != "jpeg 2000":
        convert(folder, codec)
    return folder / "0.dcm"


def change_stream(file, change):
    dataset = pydicom.dcmread(file)
    dataset.PixelData = encaps.encapsulate([change(encaps.get_frame(dataset.PixelData, 0))])
    dataset.save_as(file)


@pytest.mark.parametrize("codec", ["dcmcjpeg", "dcmcjpls", "dcmcrle", "jpeg 2000"])
def test_half_a_compressed_stream_is_refused(tmp_path, codec):
    file = compressed(tmp_path, codec)
    change_stream(file, lambda stream: stream[: len(stream) // 2] + b"\xff\xd9")
    with pytest.raises(InputError, match=r"0\.dcm"):
        read_series(file).images[0]


@pytest.mark.parametrize("codec", ["dcmcjpeg", "dcmcjpls", "jpeg 2000"])
def test_a_stream_of_another_size_than_its_header_is_refused(tmp_path, codec):
    dataset = pydicom.dcmread(compressed(tmp_path, codec))
    dataset.Rows, dataset.Columns = 16, 64
    with pytest.raises(InputError, match="not of the size"):
        read_series(save([dataset], tmp_path)).images[0]


@pytest.mark.parametrize("precision", [0, 40])
def test_a_stream_of_an_impossible_precision_is_refused(tmp_path, precision):
    def with_precision(stream):
        start = stream.index(b"\xff\xc3") + 4
        return stream[:start] + bytes([precision]) + stream[start + 1 :]

    file = compressed(tmp_path / "bad", "dcmcjpeg")
    change_stream(file, with_precision)
    with pytest.raises(InputError, match=r"0\.dcm"):
        read_series(file).images[0]
    assert_array_equal(read_series(compressed(tmp_path / "good", "dcmcjpeg")).images, HU[:1])
