"""Sinograms in a MATLAB file from before version 7.3, which is HDF5."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

from ctrecon.io.files.versions import reading
from ctrecon.io.scans.formats.variables import Variable, sinograms_among
from ctrecon.io.scans.sinograms import WHAT, Sinograms
from ctrecon.support.limits import check_count

# The format can only be read whole, and holds no more than this in a variable.
MAX_VALUES = 2**29


def holds(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() == ".mat"


def read(path: Path, key: str | None = None) -> Sinograms:
    with reading(path, WHAT):
        # A sparse variable is a system matrix, which open data sets keep beside the sinogram.
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind != "sparse"}
        for shape in shapes.values():
            check_count(max(1, math.prod(shape)), MAX_VALUES, f"values in {path}")
        loaded = scipy.io.loadmat(path, variable_names=list(shapes))
        arrays = dict(pair for name in shapes for pair in _arrays(name, loaded[name]))
    variables = {name: Variable(a.shape, a.dtype, a.__getitem__) for name, a in arrays.items()}
    return sinograms_among(variables, key, path)


def _arrays(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in a variable, its structs and its cells, named as MATLAB would reach them."""
    if not isinstance(value, np.ndarray):
        return
    if not (value.dtype.names or value.dtype == object):
        yield name, value
        return
    for number, item in enumerate(value.ravel(order="F"), 1):
        if value.dtype.names:
            own = f"{name}({number})" if value.size > 1 else name
            for member in value.dtype.names:
                yield from _arrays(f"{own}.{member}", item[member])
        else:
            yield from _arrays(f"{name}{{{number}}}", item)
