"""NumPy volumes of (slices, rows, columns) in HU."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.io.files.versions import reading
from ctrecon.io.images.raw_volume import RawVolume, check_volume
from ctrecon.io.images.stated import Stated
from ctrecon.series import Series, Stack, axial_planes


def named(source: Path | np.ndarray) -> str:
    return str(source) if isinstance(source, Path) else "the array"


def open_npy(path: Path | np.ndarray, check: Callable[..., None]) -> Stack:
    """The planes of an array or its file, whose shape and type pass `check` before any is read."""
    if isinstance(path, np.ndarray):
        check((1, *path.shape) if path.ndim == 2 else path.shape, path.dtype, named(path))
        return Stack.of(path)
    with reading(path, "a NumPy array"):
        with path.open("rb") as file:
            first_version = npy_format.read_magic(file) == (1, 0)
            shape, fortran_order, dtype = (
                npy_format.read_array_header_1_0(file)
                if first_version
                else npy_format.read_array_header_2_0(file)
            )
            offset = file.tell()
        shape = (1, *shape) if len(shape) == 2 else shape
        check(shape, dtype, path)
        order = "F" if fortran_order else "C"
        volume = RawVolume(path.open("rb"), path, shape, dtype, offset, order)
    return Stack((shape[0], shape[1], shape[2]), lambda index: volume.plane(0, index))


def read_npy(path: Path | np.ndarray, stated: Stated) -> Series:
    """Axial slices. Without a stated spacing they have no thickness, and lie a pixel apart."""
    pixel_size_mm, spacing_mm = stated.pixel_size_mm, stated.slice_spacing_mm
    images = open_npy(path, check_volume)
    if pixel_size_mm is None:
        keyword = "--pixel-size in mm" if isinstance(path, Path) else "pixel_size_mm"
        raise InputError(f"{named(path)} does not say how large its pixels are; give {keyword}")
    slices, rows, columns = images.shape
    grid = ImageGrid(rows, columns, pixel_size_mm, pixel_size_mm)
    return Series(images, grid, axial_planes(slices, spacing_mm or pixel_size_mm, spacing_mm))


def write_npy(series: Series, path: Path) -> None:
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": series.images.shape}
        npy_format.write_array_header_1_0(file, header)
        for image in series.images:
            file.write(np.asarray(image, "<f4").tobytes())
