"""Other people's sinograms: bare arrays, and Data Exchange files of raw counts."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import tifffile

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.io.files.hdf5 import check_numbers, is_hdf5, open_hdf5
from ctrecon.io.files.versions import reading
from ctrecon.io.images.npy import named, open_npy
from ctrecon.series import Plane, Stack
from ctrecon.support.limits import MAX_DETECTORS, MAX_SLICES, MAX_VIEWS, check_count

ARRAY_SUFFIXES = (".npy", ".tif", ".tiff", ".mat")
WHAT = "a sinogram"
# The old .mat format can only be read whole, and holds no more than this in a variable.
MAX_MAT_VALUES = 2**29


@dataclass(frozen=True)
class DetectorFrame:
    """The spacing of a view's pixels and the place of its first, each as (column, row).

    A sign of -1 says that the coordinate falls with the index.
    """

    spacing_mm: tuple[float, float]
    origin_mm: tuple[float, float]
    signs: tuple[int, int] = (1, 1)


@dataclass(frozen=True)
class RawScan:
    """What a scanner's own files say beside their line integrals.

    `photons` are those of each ray in air, of (1, views, detectors). `origin` is the slice at
    z = 0, whose normal is the way that z grows.
    """

    geometry: ScanGeometry
    origin: Plane
    photons: Stack | None = None
    water_attenuation_per_mm: float | None = None
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Sinograms:
    """Values of (slices, views, detectors), with the angles if the file has them.

    `flats` are the counts in air, of (slices, 1, detectors). Dark counts are taken off both.
    `are_views` says that the first axis is surely a detector's rows. `frame` places that detector.
    """

    stack: Stack
    angles_deg: list[float] | None = None
    holds_counts: bool = False
    flats: Stack | None = None
    are_views: bool = False
    frame: DetectorFrame | None = None
    raw: RawScan | None = None


def read_sinograms(path: Path | np.ndarray, key: str | None = None) -> Sinograms:
    """`key` names the array in an HDF5 or .mat file that holds several."""
    suffix = path.suffix.lower() if isinstance(path, Path) else ""
    if isinstance(path, Path) and is_hdf5(path):
        return _read_hdf5(path, key, column_major=suffix == ".mat")
    if isinstance(path, Path) and suffix == ".mat":
        return Sinograms(_read_mat(path, key))
    if key:
        raise InputError(f"{named(path)} holds one array; leave out --key")
    if isinstance(path, np.ndarray) or suffix == ".npy":
        return Sinograms(open_npy(path, _check_shape))
    return Sinograms(_read_tiff(path))


def check_views(shape: tuple[int, ...], path: Path) -> None:
    """Refuse a claim of (views, rows, detectors) before anything is allocated."""
    limits = {"views": MAX_VIEWS, "detector rows": MAX_DETECTORS, "detectors": MAX_DETECTORS}
    for count, (what, limit) in zip(shape, limits.items(), strict=True):
        check_count(count, limit, f"{what} in {path}")


def _check_shape(shape: tuple[int, ...], dtype: np.dtype, path: Path) -> None:
    if dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers")
    if len(shape) != 3:
        raise InputError(f"{path} has shape {shape}; give (slices, views, detectors) or one slice")
    limits = {"slices": MAX_SLICES, "views": MAX_VIEWS, "detectors": MAX_DETECTORS}
    for count, (what, limit) in zip(shape, limits.items(), strict=True):
        check_count(count, limit, f"{what} in {path}")


def _stack(
    shape: tuple[int, ...], dtype: np.dtype, path: Path, load: Callable[[int], np.ndarray]
) -> Stack:
    shape = (1, *shape) if len(shape) == 2 else shape
    _check_shape(shape, dtype, path)
    return Stack((shape[0], shape[1], shape[2]), load)


def _choose(shapes: dict[str, tuple[int, ...]], key: str | None, path: Path) -> str:
    candidates = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) >= 2]
    # MATLAB parts a struct's fields with dots, and HDF5 its groups with slashes.
    for name in shapes if key else ():
        if name.replace("/", ".") == str(key).strip("/").replace("/", "."):
            return name
    if key is None and len(candidates) == 1:
        return candidates[0]
    listed = candidates + [name for name in shapes if shapes[name] and name not in candidates]
    listing = ", ".join(f"{name!r} {shapes[name]}" for name in listed[:20]) or "no array"
    raise InputError(f"{path} holds {listing}; name a sinogram of 2 or 3 axes with --key")


def _read_tiff(path: Path) -> Stack:
    def load(index: int) -> np.ndarray:
        with reading(path, WHAT), tifffile.TiffFile(path) as file:
            series = file.series[0]
            if len(series.pages) == len(stack):
                return series.asarray(key=index).reshape(stack.shape[1:])
            return series.asarray()[index]

    with reading(path, WHAT), tifffile.TiffFile(path) as file:
        first = file.series[0]
        if first.axes.endswith("S"):
            raise InputError(f"{path} is a colour picture, not line integrals")
        if len(file.series) > 1:
            # Pages that were appended one by one each count as a series.
            if {(series.shape, series.ndim) for series in file.series} != {(first.shape, 2)}:
                raise InputError(f"the pages of {path} differ in shape; save one stack")
            return _stack((len(file.series), *first.shape), first.dtype, path, _page_of(path))
        stack = _stack(first.shape, first.dtype, path, load)
    return stack


def _page_of(path: Path) -> Callable[[int], np.ndarray]:
    def load(index: int) -> np.ndarray:
        with reading(path, WHAT):
            return tifffile.imread(path, key=index)

    return load


def _read_mat(path: Path, key: str | None) -> Stack:
    with reading(path, WHAT):
        variables = scipy.io.whosmat(path)
        for _, shape, _ in variables:
            check_count(max(1, math.prod(shape)), MAX_MAT_VALUES, f"values in {path}")
        loaded = scipy.io.loadmat(path)
        arrays = dict(pair for name, *_ in variables for pair in _mat_arrays(name, loaded[name]))
        array = arrays[_choose({name: each.shape for name, each in arrays.items()}, key, path)]
        return _stack(array.shape, array.dtype, path, Stack.of(array).load)


def _mat_arrays(name: str, value: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in a variable, its structs and its cells, named as MATLAB would reach them."""
    if not (value.dtype.names or value.dtype == object):
        yield name, value
        return
    for number, item in enumerate(value.ravel(order="F"), 1):
        if value.dtype.names:
            own = f"{name}({number})" if value.size > 1 else name
            for member in value.dtype.names:
                yield from _mat_arrays(f"{own}.{member}", item[member])
        else:
            yield from _mat_arrays(f"{name}{{{number}}}", np.asarray(item))


def _read_hdf5(path: Path, key: str | None, *, column_major: bool) -> Sinograms:
    def load(index: int) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:
            stored = file[name]
            if stored.ndim == 2:
                return stored[:].T if column_major else stored[:]
            return stored[..., index].T if column_major else stored[index]

    with open_hdf5(path, WHAT) as file:
        if key is None and "exchange/data" in file:
            return _read_exchange(file["exchange"], path)
        shapes: dict[str, tuple[int, ...]] = {}
        file.visititems(lambda name, item: shapes.update({name: getattr(item, "shape", ()) or ()}))
        name = _choose(shapes, key, path)
        check_numbers(file[name], path)
        shape = shapes[name][::-1] if column_major else shapes[name]
        return Sinograms(_stack(shape, file[name].dtype, path, load))


def _read_exchange(group: h5py.Group, path: Path) -> Sinograms:
    """Counts of (views, slices, detectors), with the mean flat and dark fields."""
    data = group["data"]
    axes = _text(data.attrs.get("axes", "theta:y:x"))
    if data.ndim != 3 or axes not in ("theta:y:x", "y:theta:x"):
        raise InputError(f"{path} has data of axes {axes!r}; only theta:y:x and y:theta:x are read")
    slice_axis = axes.split(":").index("y")
    slices, views, detectors = data.shape[slice_axis], data.shape[1 - slice_axis], data.shape[2]
    for name in {"data", "data_white", "data_dark"} & set(group):
        check_numbers(group[name], path)
        shape = group[name].shape
        if len(shape) != 3 or (shape[slice_axis], shape[2]) != (slices, detectors):
            raise InputError(f"{name} in {path} has shape {shape}, but the data have {data.shape}")
        check_count(shape[1 - slice_axis], MAX_VIEWS, f"frames of {name} in {path}")

    def load(name: str, index: int) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:

            def frames(name: str) -> np.ndarray:
                return file["exchange"][name][(slice(None),) * slice_axis + (index,)].astype(float)

            dark = frames("data_dark").mean(axis=0) if "data_dark" in file["exchange"] else 0
            return frames(name) - dark

    stack = _stack((slices, views, detectors), data.dtype, path, partial(load, "data"))
    flats = Stack((slices, 1, detectors), lambda i: load("data_white", i).mean(0, keepdims=True))
    angles_deg = _exchange_angles_deg(group["theta"], path) if "theta" in group else None
    return Sinograms(stack, angles_deg, True, flats if "data_white" in group else None)


def _exchange_angles_deg(theta: h5py.Dataset, path: Path) -> list[float]:
    check_count(theta.size, MAX_VIEWS, f"angles in {path}")
    angles = theta[:].astype(float).ravel()
    in_radians = _text(theta.attrs.get("units", "degrees")).startswith("rad")
    return (np.degrees(angles) if in_radians else angles).tolist()


def _text(attribute: object) -> str:
    return (attribute.decode() if isinstance(attribute, bytes) else str(attribute)).strip().lower()
