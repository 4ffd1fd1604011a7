"""Sinograms in one TIFF file, a slice a page."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.io.scans.sinograms import WHAT, Sinograms, checked_stack


def holds(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in (".tif", ".tiff")


def read(path: Path) -> Sinograms:
    def load(index: int) -> np.ndarray:
        with reading(path, WHAT), tifffile.TiffFile(path) as file:
            series = file.series[0]
            if len(series.pages) == len(stack):
                return series.asarray(key=index).reshape(stack.shape[1:])
            return series.asarray()[index]

    with reading(path, WHAT), tifffile.TiffFile(path) as file:
        first = file.series[0]
        if first.axes.endswith("S"):
            raise InputError(f"{path} is a colour picture, not line integrals")
        if len(file.series) > 1:
            # Pages that were appended one by one each count as a series.
            if {(series.shape, series.ndim) for series in file.series} != {(first.shape, 2)}:
                raise InputError(f"the pages of {path} differ in shape; save one stack")
            shape = (len(file.series), *first.shape)
            return Sinograms(checked_stack(shape, first.dtype, path, _page_of(path)))
        stack = checked_stack(first.shape, first.dtype, path, load)
    return Sinograms(stack)


def _page_of(path: Path) -> Callable[[int], np.ndarray]:
    def load(index: int) -> np.ndarray:
        with reading(path, WHAT):
            return tifffile.imread(path, key=index)

    return load
