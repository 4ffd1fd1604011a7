"""Creating HDF5 files, so that a full disk is an ordinary OSError.

With h5py alone, HDF5 2.0 crashes the process when it closes a file that it could not write.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from ctrecon.io.files.versions import stamp


class _DeferringFile(io.FileIO):
    """Keeps a failed write from HDF5, to be raised by `check`."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


@contextmanager
def create_hdf5(path: Path, kind: str) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A stamped file, and a check to call after each slice, which raises any failed write."""
    with _DeferringFile(path, "w+") as stream:
        # This layout has checksums on its structure.
        with h5py.File(stream, "w", libver=("v110", "v110")) as file:
            file.attrs.update(stamp(kind))
            yield file, stream.check
        stream.check()
