"""A sinogram among the named arrays of a MATLAB or HDF5 file, with the parameters beside it."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import LARGEST_RADIANS
from ctrecon.io.scans.sinograms import Sinograms, checked_stack
from ctrecon.support.limits import MAX_VIEWS

# Names are compared without case and underscores. The lengths are those of Helsinki's HelTomo,
# which are in mm, and ctrecon's own keywords.
SINOGRAMS = ("sinogram", "sinograms", "sino")
ANGLES = ("angles", "anglesdeg", "anglesrad", "theta", "projectionangles")
SOURCE = ("distancesourceorigin", "sourcedistance", "sourcedistancemm")
DETECTOR = ("detectordistance", "detectordistancemm")
SPACING = ("pixelsizepost", "detectorspacing", "detectorspacingmm")
SPACING_AT_AXIS = ("effectivepixelsizepost", "effectivepixelsize")


@dataclass(frozen=True)
class Variable:
    """`load` takes an index of the array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[tuple[int | slice, ...]], np.ndarray]


def sinograms_among(variables: Mapping[str, Variable], key: str | None, path: Path) -> Sinograms:
    name = _chosen({name: each.shape for name, each in variables.items()}, key, path)
    stored, beside = variables[name], _beside(name, variables)
    shape, angles = stored.shape, next((beside[each] for each in ANGLES if each in beside), None)
    views = None if angles is None else angles.size
    # MATLAB's radon has a view a column, and ASTRA's cones there are (columns, views, rows).
    is_reversed = len(shape) == 2 and shape[0] != views == shape[1]
    is_reversed |= len(shape) == 3 and shape[0] == _number(beside, "projectioncols")

    def load(index: int) -> np.ndarray:
        if len(shape) == 2:
            return stored.load(()).T if is_reversed else stored.load(())
        return stored.load(np.s_[:, :, index]).T if is_reversed else stored.load((index,))

    stack = checked_stack(shape[::-1] if is_reversed else shape, stored.dtype, path, load)
    if angles is None or views not in stack.shape:
        return Sinograms(stack, stated=_geometry(beside, len(stack)))
    is_radians = views > 2 and np.abs(angles).max() <= LARGEST_RADIANS
    angles_deg = (np.degrees(angles) if is_radians else angles).tolist()
    return Sinograms(stack, angles_deg, stated=_geometry(beside, len(stack)))


def _parts(name: str) -> list[str]:
    """MATLAB parts a struct's fields with dots, and HDF5 its groups with slashes."""
    return re.split(r"[./]", name.strip("/"))


def _word(name: str) -> str:
    return _parts(name)[-1].lower().replace("_", "")


def _chosen(shapes: dict[str, tuple[int, ...]], key: str | None, path: Path) -> str:
    candidates = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) >= 2]
    if key:
        wanted = [name for name in shapes if _parts(name) == _parts(key)][:1]
    else:
        wanted = [name for name in candidates if _word(name) in SINOGRAMS] or candidates
    if len(wanted) == 1:
        return wanted[0]
    listed = candidates + [name for name in shapes if shapes[name] and name not in candidates]
    listing = ", ".join(f"{name!r} {shapes[name]}" for name in listed[:20]) or "no array"
    raise InputError(f"{path} holds {listing}; name a sinogram of 2 or 3 axes with --key")


def _beside(name: str, variables: Mapping[str, Variable]) -> dict[str, np.ndarray]:
    """The short lists of numbers. Of several with one name, that which alone is nearest."""
    known = {*ANGLES, *SOURCE, *DETECTOR, *SPACING, *SPACING_AT_AXIS}
    known |= {"distancesourcedetector", "pixelsize", "projectioncols"}
    found = {}
    for word in known:
        nearness = {
            other: len([*takewhile(bool, map(str.__eq__, _parts(other), _parts(name)))])
            for other, each in variables.items()
            if _word(other) == word and each.dtype.kind in "iuf"
            if 0 < math.prod(each.shape) == max(each.shape, default=1) <= MAX_VIEWS
        }
        nearest = [other for other in nearness if nearness[other] == max(nearness.values())]
        if len(nearest) == 1 and np.isfinite(values := variables[nearest[0]].load(())).all():
            found[word] = np.ravel(values).astype(float)
    return found


def _number(beside: Mapping[str, np.ndarray], *words: str) -> float | None:
    values = (beside[word] for word in words if word in beside)
    return next((each.item() for each in values if each.size == 1 and each > 0), None)


def _geometry(beside: Mapping[str, np.ndarray], rows: int) -> dict[str, Any]:
    source, detector = _number(beside, *SOURCE), _number(beside, *DETECTOR)
    if source and (whole := _number(beside, "distancesourcedetector")):
        detector = whole - source
    spacing = _number(beside, *SPACING)
    if source is None or detector is None:
        return {"detector_spacing_mm": spacing}
    if spacing is None and (at_axis := _number(beside, *SPACING_AT_AXIS)):
        spacing = at_axis * (source + detector) / source
    return {
        "geometry": "cone" if rows > 1 and "projectioncols" in beside else "fan",
        "source_distance_mm": source,
        "detector_distance_mm": detector,
        "detector_spacing_mm": spacing or _number(beside, "pixelsize"),
    }
