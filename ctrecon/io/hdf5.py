"""Opening HDF5 files that cannot reach outside themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ctrecon.errors import InputError
from ctrecon.io.versions import reading


@contextmanager
def open_hdf5(path: Path, what: str) -> Iterator[h5py.File]:
    """Open for reading, refusing external links, external storage and virtual data sets."""
    # File locks fail on many cluster file systems, and nothing is written in place.
    with reading(path, what), h5py.File(path, "r", locking=False) as file:

        def outside(name: str, link: object) -> str | None:
            if isinstance(link, h5py.HardLink):
                item = file[name]
                stored_elsewhere = isinstance(item, h5py.Dataset) and (
                    item.is_virtual or item.external
                )
                return name if stored_elsewhere else None
            return None if isinstance(link, h5py.SoftLink) else name

        if name := file.visititems_links(outside):
            raise InputError(f"{path} keeps {name!r} in another file; copy the data into one file")
        yield file
