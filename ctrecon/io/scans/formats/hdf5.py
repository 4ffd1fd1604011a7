"""Sinograms in any array of an HDF5 file, such as MATLAB's version 7.3."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from ctrecon.io.files.hdf5 import check_numbers, open_hdf5, stored_kind
from ctrecon.io.scans.formats.variables import Variable, sinograms_among
from ctrecon.io.scans.sinograms import WHAT, Sinograms


def holds(path: Path) -> bool:
    return path.is_file() and stored_kind(path) == "array"


def read(path: Path, key: str | None = None) -> Sinograms:
    order = -1 if path.suffix.lower() == ".mat" else 1

    def load(name: str, index: tuple[int | slice, ...]) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:
            check_numbers(stored := file[name], path)
            values = np.asarray(
                stored[(*index, *[slice(None)] * stored.ndim)[: stored.ndim][::order]]
            )
            return values.T if order < 0 else values

    with open_hdf5(path, WHAT) as file:
        names: list[str] = []
        file.visit(names.append)
        items = {name: file[name] for name in names if isinstance(name, str) and name in file}
        variables = {
            name: Variable((each.shape or ())[::order], each.dtype, partial(load, name))
            for name, each in items.items()
            if isinstance(each, h5py.Dataset)
        }
        # Asking for what lies in another file says so.
        file.get(key or ".")
        if not any(len(each.shape) > 1 for each in variables.values()):
            file.visit_links(names.append)
            for name in names:
                file.get(name)
    return sinograms_among(variables, key, path)
