"""Where the axis of rotation projects."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow parts only when they are used
from scipy import ndimage

from ctrecon.calibration import coarse
from ctrecon.calibration.consistency import Lattice
from ctrecon.calibration.probes import densest, probes_of, sections
from ctrecon.calibration.rays import Rays, corrected
from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.operators.filters import is_whole_turn
from ctrecon.scan import Scan
from ctrecon.series import Stack

FEWEST_VIEWS, MOST_VIEWS = 60, 180
BANDS, FEWEST_BANDS = 9, 4
# Slopes at the detector's ends are not known.
END_DETECTORS, LEAST_OVERLAP = 2, 6
# The share of the slopes' energy that breaks the symmetry; it is a half for unrelated ones.
LARGEST_ASYMMETRY = 0.2
# In detectors, at the outermost row: what is worth mending, and how far bands may stray from that.
LEAST_TILT, LARGEST_STRAY_SHARE = 0.5, 0.25
OPPOSITE_WITHIN_RAD = np.radians(1.6)
# The ends of the detector show air if they hold less than this share of the peak.
AIR_SHARE = 0.1
AIR_DETECTORS = 3


class Axis(NamedTuple):
    """Its `center_offset_mm` in the source's plane, and how much that grows for each mm along z."""

    offset_mm: float
    tilt: float


def find_axis(scan: Scan) -> Axis:
    """By the symmetry of a whole turn where that tells, and else from a few level sinograms."""
    if axis := mirrored_axis(scan):
        return axis
    level = sections(scan)
    probes = probes_of(level.sinograms)
    # A cone's sections are only nearly slices, so several have a say.
    probes = probes if scan.crosses_slices else densest(probes)[None]
    # The corrections that need the geometry, or change the detector, come later.
    level = replace(level, geometry=replace(level.geometry, center_offset_mm=0.0))
    level = level.correcting(scatter_correction=False, binning=1)
    return Axis(
        float(np.median([_offset_mm(corrected(level, each[None])) for each in probes])), 0.0
    )


def mirrored_axis(scan: Scan) -> Axis | None:
    """None unless the scan is a cone's steady circle of many views, which show it clearly.

    The mean over a whole turn is a view of something round, whatever the object and the way it
    turned. So each of its rows is mirrored about the axis.
    """
    geometry, cone = scan.geometry, scan.geometry.cone
    is_steady = cone and not np.any(geometry.shifts_mm) and is_whole_turn(geometry)
    if not (cone and is_steady and geometry.views >= FEWEST_VIEWS):
        return None
    views = scan.sinograms.select_lines(coarse.spread_views(geometry, MOST_VIEWS))
    slopes = _slopes(views)
    bands = np.array_split(np.arange(cone.rows), min(BANDS, cone.rows))
    found = [(cone.row_positions_mm()[rows].mean(), _mirror(slopes[rows])) for rows in bands]
    if not (clear := [(height, at) for height, at in found if at is not None]):
        return None
    heights, offsets = np.transpose(clear) * [[1], [geometry.detector_spacing_mm]]
    if len(clear) >= FEWEST_BANDS:
        tilt, offset_mm = scipy.stats.theilslopes(offsets, heights, method="joint")[:2]
        reach_mm = abs(tilt) * np.abs(heights).max()
        stray_mm = np.median(np.abs(offsets - offset_mm - tilt * heights))
        if reach_mm > max(
            LEAST_TILT * geometry.detector_spacing_mm, stray_mm / LARGEST_STRAY_SHARE
        ):
            return Axis(float(offset_mm), float(tilt))
    return Axis(float(np.median(offsets)), 0.0)


def _slopes(views: Stack) -> np.ndarray:
    """Of the mean view. A median of three keeps a bad channel from passing for an axis."""
    is_alive = np.isfinite(lines := np.asarray(views))
    mean = lines.sum(axis=1, where=is_alive) / is_alive.sum(axis=1).clip(min=1)
    slopes = ndimage.gaussian_filter1d(ndimage.median_filter(mean, 3, mode="nearest"), 1, order=1)
    return slopes[:, END_DETECTORS:-END_DETECTORS]


def _mirror(slopes: np.ndarray) -> float | None:
    """In detectors from the middle one. Every place and half place is tried."""
    count, energy = slopes.shape[1], (slopes**2).sum()

    def asymmetry(twice: int) -> float:
        overlap = slopes[:, max(0, twice - count + 1) : twice + 1]
        floor = 1e-4 * energy + 1e-30  # air is symmetric about anything
        return (((overlap + overlap[:, ::-1]) ** 2).sum() / 4 + floor) / (
            (overlap**2).sum() + floor
        )

    tried = range(LEAST_OVERLAP, 2 * count - 1 - LEAST_OVERLAP)
    values = np.array([asymmetry(twice) for twice in tried])
    if len(values) < 3 or values.min() > LARGEST_ASYMMETRY:
        return None
    best = int(values[1:-1].argmin()) + 1
    before, least, after = values[best - 1 : best + 2]
    twice = tried[best] + (before - after) / (2 * (before - 2 * least + after) or math.inf)
    return float(twice - (count - 1)) / 2


def _offset_mm(rays: Rays) -> float:
    """Of one row whose geometry has no offset: a first guess, then where the views agree best."""
    guess = _guessed_offset(rays.lines[0], rays.geometry)
    offset = (guess or 0.0) * rays.geometry.detector_spacing_mm
    moved = replace(rays, geometry=replace(rays.geometry, center_offset_mm=offset))
    lattice = Lattice(probe := moved.probe(0))
    # Where the object is cut off, only rays that were measured twice say much.
    if lattice.can_tell and (rays.geometry.fan or not probe.is_cut):
        shift, misfit = lattice.best_shift(probe.lines)
        if lattice.misfit(probe.lines) > 1.5 * max(misfit, lattice.floor):
            return offset + shift
    if guess is None and not (lattice.can_tell and rays.geometry.fan):
        raise InputError(
            "--center-offset auto needs three views with air on both sides of the object, "
            "or opposite views; give the offset in millimetres"
        )
    return offset


def _guessed_offset(sinogram: np.ndarray, geometry: ScanGeometry) -> float | None:
    """Follow the centre of mass or, if the object overfills the detector, mirror opposite views."""
    angles = np.array(geometry.angles_rad)
    if _has_air_at_both_ends(sinogram) and geometry.views >= 3:
        return _orbit_center(sinogram, angles)
    if geometry.fan is None and (pair := _opposite_views(angles)):
        return _mirror_center(sinogram[pair[0]], sinogram[pair[1]])
    return None


def _has_air_at_both_ends(sinogram: np.ndarray) -> bool:
    peak = sinogram.max()
    return bool(peak > 0 and sinogram[:, [0, -1]].mean(axis=0).max() <= AIR_SHARE * peak)


def _orbit_center(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The middle of the centre of mass's sinusoid, in detectors."""
    air = np.median(sinogram[:, [*range(AIR_DETECTORS), *range(-AIR_DETECTORS, 0)]], axis=1)
    sinogram = sinogram - air[:, None]
    position = np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2
    centroid = sinogram @ position / (sinogram.sum(axis=1) + 1e-30)
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.linalg.lstsq(terms, centroid)[0][0])


def _opposite_views(angles: np.ndarray) -> tuple[int, int] | None:
    apart = np.abs((angles - angles.min()) % (2 * np.pi) - np.pi)
    if apart.min() > OPPOSITE_WITHIN_RAD:
        return None
    return int(angles.argmin()), int(apart.argmin())


def _mirror_center(view: np.ndarray, opposite: np.ndarray) -> float:
    """Edges are matched rather than values, which the detector's ends would dominate."""
    first, second = (ndimage.gaussian_filter1d(row, 2, order=1) for row in (view, opposite[::-1]))
    match = scipy.signal.correlate(first, second)
    peak = int(match[1:-1].argmax()) + 1
    before, top, after = match[peak - 1 : peak + 2]
    refined = peak + (before - after) / (2 * (before - 2 * top + after) or 1)
    return float(refined - (len(view) - 1)) / 2
