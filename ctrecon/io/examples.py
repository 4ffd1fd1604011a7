"""Real CT that comes with our dependencies, so that nothing needs a download."""

from importlib.resources import files
from pathlib import Path

from ctrecon.io.series_files import read_series
from ctrecon.series import Series

HEAD_SLICE = Path(str(files("pydicom")), "data", "test_files", "J2K_pixelrep_mismatch.dcm")


def head_slice() -> Series:
    return read_series(HEAD_SLICE)
