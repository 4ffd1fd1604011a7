"""Opening HDF5 files that cannot reach outside themselves."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ctrecon.errors import InputError
from ctrecon.io.files.hdf5_heap import check_text_heap
from ctrecon.io.files.versions import kind_of, reading
from ctrecon.support.limits import MAX_VIEWS, check_count

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
MAX_CHUNK_VALUES = 2**28


class _Group(h5py.Group):
    """Its members are looked up link by link. One that lies in another file is not `in` it, and
    asking for it is an error."""

    def __getitem__(self, name: str) -> "_Group | h5py.Dataset":
        item = h5py.Group.__getitem__(self, "/" if name.startswith("/") else ".")
        for step in (step for step in name.split("/") if step not in ("", ".")):
            if not (isinstance(item, h5py.Group) and item.id.links.exists(step.encode())):
                raise KeyError(name)
            group = h5py.Group(item.id)
            link = group.get(step, getlink=True)
            if isinstance(link, h5py.SoftLink):
                item = _Group(group.id)[link.path]
            elif not isinstance(link, h5py.HardLink) or self._is_outside(item := group[step]):
                raise InputError(
                    f"{self.file.filename} keeps {name!r} in another file; "
                    "copy the data into one file"
                )
        return _Group(item.id) if isinstance(item, h5py.Group) else item

    def get(self, name: str) -> "_Group | h5py.Dataset | None":
        try:
            return self[name]
        except KeyError:
            return None

    def __contains__(self, name: str) -> bool:
        try:
            return self.get(name) is not None
        except InputError:
            return False

    def _is_outside(self, item: object) -> bool:
        if not isinstance(item, h5py.Dataset):
            return False
        parts = item.virtual_sources() if item.is_virtual else ()
        return bool(item.external) or not all(
            part.file_name == "." and f"/{part.dset_name}" in self for part in parts
        )


class _File(_Group, h5py.File):
    pass


@contextmanager
def open_hdf5(path: Path, what: str) -> Iterator[h5py.File]:
    """Open for reading. What the file keeps in other files is never opened."""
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
    with ExitStack() as unless_sound:
        # File locks fail on many cluster file systems, and nothing is written in place.
        file = unless_sound.enter_context(_File(path, "r", locking=False))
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


def text_of(stored: ArrayLike) -> str:
    """Writers store text as bytes or as a string, alone or in an array."""
    parts = (
        each.decode(errors="replace") if isinstance(each, bytes) else str(each)
        for each in np.ravel(stored)
    )
    return ":".join(parts).strip()


def numbers_in(group: h5py.Group, name: str) -> np.ndarray:
    """Those of a short field, or none. Some writers store a number as text."""
    stored = name in group and group[name]
    if not (isinstance(stored, h5py.Dataset) and 0 < (stored.size or 0) <= MAX_VIEWS):
        return np.empty(0)
    try:
        return np.ravel(stored[()]).astype(float)
    except (TypeError, ValueError):
        return np.empty(0)
