"""Opening HDF5 files that cannot reach outside themselves."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import h5py
import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.hdf5_heap import check_text_heap
from ctrecon.io.files.versions import kind_of, reading
from ctrecon.support.limits import check_count

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs")
MAX_CHUNK_VALUES = 2**28


@contextmanager
def open_hdf5(path: Path, what: str) -> Iterator[h5py.File]:
    """Open for reading, refusing external links, external storage and virtual data sets."""
    with reading(path, what), _opened(path) as file:
        yield file


def plane_reader(path: Path, name: str, what: str) -> Callable[[int], np.ndarray]:
    """Of a stack that we wrote. The file is open from the first read until this is dropped."""
    stored = cache(lambda: _opened(path)[name])

    def read(index: int) -> np.ndarray:
        with reading(path, what):
            return read_plane(stored(), index)

    return read


def _opened(path: Path) -> h5py.File:
    def outside(name: str, link: object) -> str | None:
        if isinstance(link, h5py.HardLink):
            item = file[name]
            stored_elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
            return name if stored_elsewhere else None
        return None if isinstance(link, h5py.SoftLink) else name

    with ExitStack() as unless_sound:
        # File locks fail on many cluster file systems, and nothing is written in place.
        file = unless_sound.enter_context(h5py.File(path, "r", locking=False))
        if name := file.visititems_links(outside):
            raise InputError(f"{path} keeps {name!r} in another file; copy the data into one file")
        if "format_version" in file.attrs:
            check_text_heap(path)
        unless_sound.pop_all()
    return file


def stored_kind(path: Path) -> str | None:
    """Which of our formats an HDF5 file has, or "array" for anyone else's. None if not HDF5."""
    if not is_hdf5(path):
        return None
    with open_hdf5(path, "an HDF5 file") as file:
        return kind_of(file.attrs) or "array"


def is_hdf5(path: Path) -> bool:
    with reading(path, "a readable file"):
        return path.suffix.lower() in HDF5_SUFFIXES or (path.is_file() and h5py.is_hdf5(path))


def check_numbers(stored: h5py.Dataset, path: Path) -> None:
    """Refuse what is not real numbers, or would need a huge buffer for each read."""
    if stored.dtype.kind not in "iuf":
        raise InputError(f"{stored.name} in {path} does not hold real numbers")
    check_count(math.prod(stored.chunks or [1]), MAX_CHUNK_VALUES, f"values a chunk in {path}")


def read_plane(stored: h5py.Dataset, index: int) -> np.ndarray:
    """One plane of a stack that we wrote. HDF5 alone would read a lost chunk as zeros."""
    plane = stored[index]
    if stored.chunks and not plane.any():
        stored.id.read_direct_chunk((index - index % stored.chunks[0], 0, 0))
    return plane
