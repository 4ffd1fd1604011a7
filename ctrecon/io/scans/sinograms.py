"""What every reader of measurements returns, and the checks that they share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.series import Plane, Stack
from ctrecon.support.limits import MAX_DETECTORS, MAX_SLICES, MAX_VIEWS, check_count
from ctrecon.units import AIR_HU

WHAT = "a sinogram"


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
class Gap:
    """What the files leave unsettled. A run stops with `message` unless given one of `options`."""

    message: str
    options: tuple[str, ...]


@dataclass(frozen=True)
class Sinograms:
    """Values of (slices, views, detectors), with the angles if the file has them.

    `flats` are the counts in air, of (slices, 1 or views, detectors). `darks`, of (slices, 1,
    detectors), have been taken off both. `stated` holds the options that the file gives values to.
    `are_views` says that the first axis is surely a detector's rows. `frame` places that detector,
    and `upright` turns a picture as its views were turned.
    """

    stack: Stack
    angles_deg: list[float] | None = None
    holds_counts: bool = False
    flats: Stack | None = None
    are_views: bool = False
    frame: DetectorFrame | None = None
    raw: RawScan | None = None
    gaps: tuple[Gap, ...] = ()
    darks: Stack | None = None
    stated: Mapping[str, Any] = field(default_factory=dict)
    upright: Callable[[np.ndarray], np.ndarray] = np.asarray


def check_views(shape: tuple[int, ...], path: Path) -> None:
    """Refuse a claim of (views, rows, detectors) before anything is allocated."""
    limits = {"views": MAX_VIEWS, "detector rows": MAX_DETECTORS, "detectors": MAX_DETECTORS}
    for count, (what, limit) in zip(shape, limits.items(), strict=True):
        check_count(count, limit, f"{what} in {path}")


def check_shape(shape: tuple[int, ...], dtype: np.dtype, path: Path) -> None:
    if dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers")
    if len(shape) != 3:
        raise InputError(f"{path} has shape {shape}; give (slices, views, detectors) or one slice")
    limits = {"slices": MAX_SLICES, "views": MAX_VIEWS, "detectors": MAX_DETECTORS}
    for count, (what, limit) in zip(shape, limits.items(), strict=True):
        check_count(count, limit, f"{what} in {path}")


def checked_stack(
    shape: tuple[int, ...], dtype: np.dtype, path: Path, load: Callable[[int], np.ndarray]
) -> Stack:
    shape = (1, *shape) if len(shape) == 2 else shape
    check_shape(shape, dtype, path)
    return Stack((shape[0], shape[1], shape[2]), load)


def holds_air_in_hu(stack: Stack) -> bool:
    """Images in HU bottom out near air, or at a scanner's padding. Line integrals never do."""
    return 4 * AIR_HU < stack[len(stack) // 2].min() < AIR_HU / 2
