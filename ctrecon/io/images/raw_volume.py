"""An uncompressed array in a file, in any axis order, read a slice at a time."""

import math
import os
import weakref
from pathlib import Path
from typing import IO

import numpy as np
from nibabel.arrayproxy import ArrayProxy

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.support.limits import MAX_MATRIX, MAX_SLICES, check_count


def check_volume(shape: tuple[int, ...], dtype: np.dtype, path: Path) -> None:
    """Refuse what cannot be CT slices of (slices, rows, columns), before reading any."""
    if dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers; save it as integers or floats")
    if len(shape) != 3:
        raise InputError(f"{path} has shape {shape}; give one slice or one volume of slices")
    check_count(shape[0], MAX_SLICES, f"slices in {path}")
    for side in shape[1:]:
        check_count(side, MAX_MATRIX, f"pixels a side in {path}")


class RawVolume:
    """Owns `file`. Unlike a memory map, it does not keep what it has read in memory."""

    def __init__(
        self,
        file: IO[bytes],
        path: Path,
        shape: tuple[int, ...],
        dtype: np.dtype,
        offset: int,
        order: str,
    ) -> None:
        weakref.finalize(self, file.close)
        if file.seek(0, os.SEEK_END) < offset + math.prod(shape) * dtype.itemsize:
            raise InputError(f"{path} is cut short; copy or export it again")
        self._path = path
        self._array = ArrayProxy(file, (shape, dtype, offset), mmap=False, order=order)

    def plane(self, axis: int, index: int) -> np.ndarray:
        with reading(self._path, "a volume"):
            return self._array[(slice(None),) * axis + (index,)]
