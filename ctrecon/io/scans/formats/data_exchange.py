"""Data Exchange: a synchrotron's raw counts, with flat and dark fields and angles.

The APS's tomoscan leaves a frame of zeros for a field that it did not take, and keeps the level
that stands in for it, and the rotation, under process/acquisition. dxchange reads those too.
"""

from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.hdf5 import check_numbers, numbers_in, open_hdf5
from ctrecon.io.scans.formats import hdf5
from ctrecon.io.scans.quantities import attribute, degrees, length_mm
from ctrecon.io.scans.sinograms import WHAT, Gap, Sinograms, check_shape
from ctrecon.series import Stack
from ctrecon.support.limits import MAX_VIEWS, check_count
from ctrecon.support.notes import notes

FIELDS = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}
# Where the size of a pixel at the sample is kept, and its unit if the file names none.
PIXELS = {
    "detection_system/objective/resolution": "um",
    "objective/resolution": "um",
    "detector/actual_pixel_size_x": "",
    "detector/x_actual_pixel_size": "",
}
# Normalised data stay far below this, and counts do not.
LEAST_COUNTS = 10

Rows = Callable[[int], np.ndarray]


def holds(path: Path) -> bool:
    if not hdf5.holds(path):
        return False
    with open_hdf5(path, WHAT) as file:
        return isinstance(file.get("exchange/data"), h5py.Dataset)


def read(path: Path, key: str | None = None) -> Sinograms:
    """Counts above the mean dark field. With a `key`, the file is plain HDF5."""
    if key:
        return hdf5.read(path, key)
    with open_hdf5(path, WHAT) as file:
        data = file["exchange/data"]
        check_numbers(data, path)
        if data.ndim != 3:
            raise InputError(f"{path} has data of shape {data.shape}; give (theta, y, x)")
        axis = _row_axis(data, 1, path)
        shape = data.shape[axis], data.shape[1 - axis], data.shape[2]
        check_shape(shape, data.dtype, path)
        _check_unshifted(file, path)
        counts = _rows(path, data.name, axis)
        # Ones are the true flat of normalised data, and a placeholder beside counts.
        placeholder = int(np.median(np.nan_to_num(counts(shape[0] // 2))) > LEAST_COUNTS)
        flat = _field(file, "flat", axis, shape, path, placeholder)
        taken = _field(file, "dark", axis, shape, path, 0)
        sizes = (
            length_mm(file, f"measurement/instrument/{name}", unit) for name, unit in PIXELS.items()
        )
        pixel_mm = next(filter(None, sizes), None)
        angles_deg = _angles_deg(file, shape[1], path)
    sizes_mm = dict.fromkeys(("detector_spacing_mm", "slice_spacing_mm"), pixel_mm)
    dark = taken or (lambda row: np.zeros(1))
    stack = Stack(shape, lambda row: counts(row) - dark(row))
    flats = Stack((shape[0], 1, shape[2]), lambda row: flat(row) - dark(row)) if flat else None
    no_angles = Gap(
        f"{path} does not hold an angle for each of its {shape[1]} views in exchange/theta; give "
        "--arc (180 if they stop a step short of 180 degrees) or list them with --angles",
        ("arc_deg", "angles_deg", "geometry_file"),
    )
    return Sinograms(
        stack,
        angles_deg,
        True,
        flats,
        gaps=() if angles_deg else (no_angles,),
        darks=Stack((shape[0], 1, shape[2]), taken) if taken else None,
        stated={"geometry": "parallel"} | sizes_mm if pixel_mm else {},
    )


def _row_axis(stored: h5py.Dataset, usual: int, path: Path) -> int:
    """Each array names its own axes, as in theta_dark:y:x."""
    if not (axes := attribute(stored, "axes")):
        return usual
    names = axes.split(":")
    if names[2:] != ["x"] or "y" not in names:
        raise InputError(f"{path} has data of axes {axes!r}; only theta:y:x and y:theta:x are read")
    return names.index("y")


def _rows(path: Path, name: str, axis: int) -> Rows:
    """One detector row of every frame."""

    def load(row: int) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:
            return file[name][(slice(None),) * axis + (row,)].astype(float)

    return load


def _field(
    file: h5py.File, kind: str, axis: int, shape: tuple[int, ...], path: Path, placeholder: int
) -> Rows | None:
    """The mean of the frames that were taken, or else the level that the file states."""
    stored, (rows, _, detectors) = file.get(FIELDS[kind]), shape
    if stored is not None and stored.size > 1:
        check_numbers(stored, path)
        frames = stored.shape
        axis = _row_axis(stored, axis if frames[axis:][:1] == (rows,) else 1, path)
        if len(frames) != 3 or (frames[axis], frames[2]) != (rows, detectors):
            raise InputError(
                f"{stored.name} in {path} has shape {frames}; "
                f"give frames of the data's {rows} rows and {detectors} columns"
            )
        check_count(frames[1 - axis], MAX_VIEWS, f"{kind} frames in {path}")
        load = _rows(path, stored.name, axis)
        sample = np.hstack([load(row) for row in {rows // 4, rows // 2, 3 * rows // 4}])
        taken = ~(np.isin(sample, (0, placeholder)) | np.isnan(sample)).all(axis=1)
        if taken.any():
            if blank := np.count_nonzero(~taken):
                notes.info("Leaving out %d blank %s frame(s).", blank, kind)
            return lambda row: load(row)[taken].mean(axis=0, keepdims=True)
    if level := _setting(file, f"{kind}_fields/{kind}_field_value"):
        notes.info("The file has no %s frames; taking its stated level of %g.", kind, level)
        return lambda row: np.full((1, detectors), level)
    notes.info("The file has no %s frames.", kind)
    return None


def _angles_deg(file: h5py.File, views: int, path: Path) -> list[float] | None:
    """None where they would be a guess: dxchange's default ends on 180 degrees, and scans vary."""
    angles = degrees(file, "exchange/theta")
    # What was never written reads as zeros.
    if angles.size == views and np.isfinite(angles).all() and (views == 1 or angles[-2:].any()):
        return angles.tolist()
    start, step, count = (
        _setting(file, f"rotation/rotation_{name}", f"rotation/{name}")
        for name in ("start", "step", "num_angles")
    )
    if start is None or not step or count != views:  # as when frames were dropped
        return None
    notes.info("Taking the file's stated rotation: from %g degrees in steps of %g.", start, step)
    return (start + step * np.arange(views)).tolist()


def _check_unshifted(file: h5py.File, path: Path) -> None:
    for name in ("exchange/data_shift_x", "exchange/data_shift_y"):
        if numbers_in(file, name).any():
            raise InputError(
                f"{path} shifts each view by {name}, which cannot be modelled; "
                "align the views and remove it"
            )


def _setting(file: h5py.File, *names: str) -> float | None:
    values = np.concatenate([numbers_in(file, f"process/acquisition/{name}") for name in names])[:1]
    return values.item() if values.size and np.isfinite(values).all() else None
