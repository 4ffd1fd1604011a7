"""NXtomo: the NeXus layout of synchrotrons and laboratory rigs.

One array holds the views, flats and darks in the order that they were taken, and a key for each
frame says which it is.
"""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.hdf5 import check_numbers, numbers_in, open_hdf5, text_of
from ctrecon.io.scans.formats import hdf5
from ctrecon.io.scans.quantities import attribute, degrees, length_mm, lengths_mm
from ctrecon.io.scans.sinograms import WHAT, Gap, Sinograms, check_views
from ctrecon.series import Stack

VIEW, FLAT, DARK = 0, 1, 2
DETECTOR = "instrument/detector"
# Diamond's entry lies within another.
ENTRY_DEPTH = 2
# Rays that stray less than this from parallel across the object, in pixels, are taken as parallel.
LEAST_DIVERGENCE = 0.25


def holds(path: Path) -> bool:
    if not hdf5.holds(path):
        return False
    with open_hdf5(path, WHAT) as file:
        return any(_entries(file))


def read(path: Path, key: str | None = None) -> Sinograms:
    """A `key` names the entry. If it names an array, the file is plain HDF5."""
    with open_hdf5(path, WHAT) as file:
        if key and isinstance(file.get(key), h5py.Dataset):
            return hdf5.read(path, key)
        entry = file[_chosen(sorted(set(_entries(file))), key, path)]
        data = entry.get(f"{DETECTOR}/data") or entry.get("data/data")
        if not (isinstance(data, h5py.Dataset) and data.ndim == 3):
            raise InputError(f"{path} has no (frames, rows, columns) in {DETECTOR}/data")
        check_numbers(data, path)
        check_views(data.shape, path)
        name, (count, rows, columns) = data.name, data.shape
        keys = _keys(entry, count, path)
        views = np.flatnonzero(keys == VIEW)
        angles_deg, stated = _angles_deg(entry, views, count), _geometry(entry, rows, columns)
        _check_steady(entry, views, count, path)
        column_step, row_step = _steps(entry)

    @lru_cache(1)
    def frames(row: int) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:
            return file[name][:, range(rows)[::row_step][row], :][:, ::column_step].astype(float)

    def dark(row: int) -> np.ndarray:
        taken = frames(row)[keys == DARK]
        return taken.sum(axis=0, keepdims=True) / max(1, len(taken))

    def flat(row: int) -> np.ndarray:
        """The beam drifts, so each view's lies between the flats before it and those after."""
        runs = np.split(flats, np.flatnonzero(np.diff(np.searchsorted(views, flats))) + 1)
        times = [run.mean() for run in runs]
        weights = np.array([np.interp(views, times, one) for one in np.eye(len(runs))])
        return weights.T @ [frames(row)[run].mean(axis=0) for run in runs] - dark(row)

    shape, flats = (rows, len(views), columns), np.flatnonzero(keys == FLAT)
    no_angles = Gap(
        f"{path} does not hold an angle for each of its {count} frames in sample/rotation_angle; "
        f"give the --arc or the --angles of its {len(views)} views",
        ("arc_deg", "angles_deg", "geometry_file"),
    )
    return Sinograms(
        Stack(shape, lambda row: frames(row)[views] - dark(row)),
        angles_deg,
        holds_counts=True,
        flats=Stack(shape, flat) if flats.size else None,
        darks=Stack((rows, 1, columns), dark) if DARK in keys else None,
        stated=stated,
        gaps=() if angles_deg else (no_angles,),
    )


def _entries(group: h5py.Group, depth: int = ENTRY_DEPTH) -> Iterator[str]:
    stored: Any = "definition" in group and group["definition"]
    is_word = isinstance(stored, h5py.Dataset) and stored.size == 1
    if (text_of(stored[()]).lower() if is_word else attribute(group, "definition")) == "nxtomo":
        yield group.name
    elif depth:
        for member in (group[name] for name in group if isinstance(name, str) and name in group):
            if isinstance(member, h5py.Group):
                yield from _entries(member, depth - 1)


def _chosen(entries: list[str], key: str | None, path: Path) -> str:
    wanted = [name for name in entries if not key or name.strip("/") == key.strip("/")]
    if len(wanted) != 1:
        listing = ", ".join(repr(name.strip("/")) for name in entries[:20])
        raise InputError(f"{path} holds the scans {listing}; name one with --key")
    return wanted[0]


def _keys(entry: h5py.Group, count: int, path: Path) -> np.ndarray:
    """The ESRF's control keys also mark frames that were taken for alignment, and are no views."""
    for name in (f"{DETECTOR}/image_key_control", f"{DETECTOR}/image_key", "data/image_key"):
        if (keys := numbers_in(entry, name)).size == count and VIEW in keys:
            return keys
    raise InputError(
        f"{path} does not say which of its {count} frames are views; write 0 for each view, 1 for "
        f"each flat and 2 for each dark into {DETECTOR}/image_key"
    )


def _angles_deg(entry: h5py.Group, views: np.ndarray, count: int) -> list[float] | None:
    for name in ("sample/rotation_angle", "data/rotation_angle"):
        angles = degrees(entry, name)
        angles = angles[views] if angles.size == count else angles
        if angles.size == views.size and np.isfinite(angles).all() and np.ptp(angles):
            return angles.tolist()
    return None


def _geometry(entry: h5py.Group, rows: int, columns: int) -> dict[str, Any]:
    source, detector = (
        length_mm(entry, f"instrument/{part}/distance") for part in ("source", "detector")
    )
    magnification = 1 + (detector or 0) / (source or np.inf)

    def at_axis_mm(axis: str) -> float | None:
        own = length_mm(entry, f"{DETECTOR}/{axis}_pixel_size")
        return length_mm(entry, f"sample/{axis}_pixel_size") or (own and own / magnification)

    if (width := at_axis_mm("x") or at_axis_mm("y")) is None:
        return {}
    height = at_axis_mm("y") or width
    if (columns / 2) ** 2 * width / (source or np.inf) < LEAST_DIVERGENCE:
        return {"geometry": "parallel", "detector_spacing_mm": width, "slice_spacing_mm": height}
    fan = {"geometry": "fan", "source_distance_mm": source, "detector_distance_mm": detector}
    fan["detector_spacing_mm"] = width * magnification
    return fan | (
        {"geometry": "cone", "row_spacing_mm": height * magnification} if rows > 1 else {}
    )


def _check_steady(entry: h5py.Group, views: np.ndarray, count: int, path: Path) -> None:
    sizes = (length_mm(entry, f"{part}/x_pixel_size") for part in ("sample", DETECTOR))
    pixel_mm = next(filter(None, sizes), np.inf)
    for name in (f"sample/{axis}_translation" for axis in "xyz"):
        places_mm = lengths_mm(entry, name)
        if places_mm.size == count and np.ptp(places_mm[views]) > pixel_mm:
            raise InputError(
                f"{path} moves the sample from view to view by {name}, which cannot be modelled; "
                "align the views and remove it"
            )


def _steps(entry: h5py.Group) -> tuple[int, int]:
    """-1 if the detector is flipped left to right, and likewise upside down.

    Older files have a flag for each. Newer ones list half turns about the axes, of which the beam's
    is z in McStas' coordinates and x in the ESRF's.
    """
    is_mcstas = attribute(entry, "NeXus_Coordinate_System") == "mcstas"
    steps = np.ones(3, int)
    turns = f"{DETECTOR}/transformations"
    for name in (f"{turns}/{each}" for each in (turns in entry and entry[turns]) or ()):
        is_half_turn = np.abs(degrees(entry, name)).round(3).tolist() == [180]
        if is_half_turn and attribute(entry[name], "transformation_type") == "rotation":
            steps *= np.where(entry[name].attrs["vector"], 1, -1)
    flags = [numbers_in(entry, f"{DETECTOR}/{axis}_flipped").any() for axis in "xy"]
    across, along = np.where(flags, -1, steps[:2] if is_mcstas else steps[1:]).tolist()
    return across, along
