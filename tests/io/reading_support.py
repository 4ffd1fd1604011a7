"""What the tests of reading DICOM share."""

import shutil

import numpy as np

from ctrecon.io.images.series_files import read_series
from tests.dicom_builders import (
    base_hu,
)

HU = base_hu()

OTHER_HU = base_hu(seed=1)


def hu_of(path, **options):
    return np.asarray(read_series(path, **options).images)


def zipped(folder):
    return folder.with_name(shutil.make_archive(folder, "zip", folder).rpartition("/")[2])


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
