"""The training data set: slices of any matrix in one HDF5 file, with no identifying tag.

Each split is a group. `pixels` holds its slices end to end as int16 HU, and `slices` has a row
for each: where it starts, its shape and spacing, and a running number for its patient.
`heights_mm`, where it is there, places each slice along its series, which tells its neighbours.
Photographs have the attribute `channels` = 3, and their channels follow one another.
"""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.io.files.hdf5 import open_hdf5
from ctrecon.io.files.hdf5_writing import create_hdf5
from ctrecon.io.files.versions import check_stamp, reading

SLICE_ROW = np.dtype(
    [
        ("start", "<i8"),
        ("rows", "<i4"),
        ("columns", "<i4"),
        ("row_spacing_mm", "<f8"),
        ("column_spacing_mm", "<f8"),
        ("patient", "<i4"),
    ]
)
CHUNK_PIXELS = 2**16

Record = tuple[str, int, ImageGrid, np.ndarray, *tuple[float, ...]]


def write_dataset(
    path: Path,
    records: Iterable[Record],
    *,
    credit: str = "",
    channels: int = 1,
    step_hu: int = 0,
) -> None:
    """Stream records of (split, patient number, grid, HU image, and any height) to `path`.

    With `step_hu`, pixels are rounded to its multiples and compressed.
    """
    packing = {"compression": "gzip", "shuffle": True} if step_hu else {}
    step = max(1, step_hu)
    tables: dict[str, list[tuple[Any, ...]]] = {}
    heights: dict[str, list[float]] = {}
    with create_hdf5(path, "dataset") as (file, check_written):
        file.attrs["credit"] = credit
        file.attrs["channels"] = channels
        for split, patient, grid, image, *height_mm in records:
            if split not in tables:
                tables[split] = []
                file.create_dataset(
                    f"{split}/pixels",
                    (0,),
                    "<i2",
                    maxshape=(None,),
                    chunks=(CHUNK_PIXELS,),
                    fletcher32=True,
                    **packing,
                )
            pixels = file[f"{split}/pixels"]
            start = len(pixels)
            pixels.resize((start + image.size,))
            pixels[start:] = (step * (image / step).round()).astype("<i2").ravel()
            spacing = grid.row_spacing_mm, grid.column_spacing_mm
            tables[split].append((start, *grid.shape, *spacing, patient))
            heights.setdefault(split, []).extend(height_mm or [math.nan])
            check_written()
        for split, table in tables.items():
            file.create_dataset(f"{split}/slices", data=np.array(table, SLICE_ROW), fletcher32=True)
            file.create_dataset(f"{split}/heights_mm", data=heights[split], fletcher32=True)


def split_names(path: Path) -> list[str]:
    if path.is_dir():
        raise InputError(f"{path} is a folder; make a data set of it with `ctrecon prepare`")
    with open_hdf5(path, "a data set") as file:
        check_stamp(file.attrs, "dataset", path)
        return list(file)


class Split:
    """One split of a data set, read a slice at a time. It can be sent to loader workers."""

    def __init__(self, path: Path, name: str) -> None:
        if name not in (names := split_names(path)):
            raise InputError(f"{path} has no {name!r} split, only {', '.join(names) or 'none'}")
        with open_hdf5(path, "a data set") as file:
            self.table = file[f"{name}/slices"][:].astype(SLICE_ROW)
            heights = file[name].get("heights_mm") or np.full(len(self.table), math.nan)
            self.heights_mm = heights[:].reshape(len(self.table))
            self.credit = file.attrs["credit"].encode().decode()  # refuses what is not UTF-8
            self.channels = int(file.attrs.get("channels", 1))
        self.path, self.name = path, name
        self._pixels_by_process: dict[int, h5py.Dataset] = {}

    def __len__(self) -> int:
        return len(self.table)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pixels_by_process": {}}

    @property
    def patients(self) -> np.ndarray:
        return self.table["patient"]

    def grid(self, index: int) -> ImageGrid:
        return ImageGrid(*self.table[index].item()[1:5])

    def image(self, index: int) -> np.ndarray:
        """One slice as int16 HU, or a photograph with its channels first."""
        grid, start = self.grid(index), int(self.table["start"][index])
        shape = grid.shape if self.channels == 1 else (self.channels, *grid.shape)
        with reading(self.path, "a data set"):
            return self._pixels()[start : start + math.prod(shape)].reshape(shape)

    def _pixels(self) -> h5py.Dataset:
        # An HDF5 handle does not survive a fork, so each process opens its own.
        process = os.getpid()
        if process not in self._pixels_by_process:
            file = h5py.File(self.path, "r", locking=False, rdcc_nbytes=0)
            self._pixels_by_process[process] = file[f"{self.name}/pixels"]
        return self._pixels_by_process[process]
