"""Sinograms in any array of an HDF5 file, such as MATLAB's version 7.3."""

from pathlib import Path

import numpy as np

from ctrecon.io.files.hdf5 import check_numbers, open_hdf5, stored_kind
from ctrecon.io.scans.sinograms import WHAT, Sinograms, checked_stack, choose_array


def holds(path: Path) -> bool:
    return path.is_file() and stored_kind(path) == "array"


def read(path: Path, key: str | None = None) -> Sinograms:
    column_major = path.suffix.lower() == ".mat"

    def load(index: int) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:
            stored = file[name]
            if stored.ndim == 2:
                return stored[:].T if column_major else stored[:]
            return stored[..., index].T if column_major else stored[index]

    with open_hdf5(path, WHAT) as file:
        shapes: dict[str, tuple[int, ...]] = {}
        file.visititems(lambda name, item: shapes.update({name: getattr(item, "shape", ()) or ()}))
        name = choose_array(shapes, key, path)
        check_numbers(file[name], path)
        shape = shapes[name][::-1] if column_major else shapes[name]
        return Sinograms(checked_stack(shape, file[name].dtype, path, load))
