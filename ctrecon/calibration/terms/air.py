"""What air reads, which should be nothing: a flat field at another exposure, or a bow-tie filter.

The views agree whatever each column adds to all of them, so only rays that miss the object tell.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from ctrecon.calibration.coarse import MEDIAN_SECOND_DIFFERENCE
from ctrecon.calibration.evening import across
from ctrecon.calibration.lines import curvature, running_median
from ctrecon.calibration.probes import filled_rows
from ctrecon.calibration.terms import bow_tie
from ctrecon.calibration.truncation import LARGEST_DRIFT
from ctrecon.errors import InputError
from ctrecon.scan import Scan
from ctrecon.support.notes import notes

# Line integrals: the least level that matters, and the least range that is a filter's.
LEAST_LEVEL, LEAST_BOW_TIE = 0.002, 0.2
# The object begins where the rays rise by this share of its peak, and must then rise steeply.
OBJECT_SHARE, STEEP_RISE = 0.004, 5.0
FEWEST_COLUMNS = 3
# Air reads the same in at least this share of the views, to within noise and that line integral.
STEADY_SHARE, STEADY_WITHIN = 0.2, 0.02
PROFILE_DEGREE = 16
ASK_FOR_AIR = "give a scan of air alone, as --flat FILE or among the views as flat.tif"


def air(scan: Scan) -> dict[str, object]:
    rays = np.concatenate(filled_rows(scan)).astype(float)
    if min(rays.shape) < 2 * FEWEST_COLUMNS:
        return {}
    floor, is_steady, noise = _floor(rays)
    tolerance = 4 * noise + OBJECT_SHARE * (np.quantile(rays, 0.99) - floor.min())
    is_open = _open_columns(floor, is_steady, tolerance)
    if not is_open.any():
        if floor.min() < -LEAST_BOW_TIE and scan.units == "hu":
            raise InputError(
                f"some rays read {floor.min():.2g}, so air does not read zero, and too few of them "
                f"miss the object to tell what it reads; {ASK_FOR_AIR}"
            )
        return {}
    ends = [end for end in (0, -1) if is_open[end]]
    nothing = LEAST_LEVEL + 4 * noise
    is_clear = (floor[end] < nothing or _is_matter(rays[:, end], floor[end]) for end in ends)
    if floor.min() > -nothing and all(is_clear):
        return {}
    found = {} if "air_profile" in scan.calibration.sources else _profile(floor, is_open, noise)
    return found or _level(rays[:, is_open], floor[is_open], noise)


def _is_matter(column: np.ndarray, floor: float) -> bool:
    """Whether it reads as little and as unevenly as a blanket or a couch does."""
    noise = np.median(np.abs(curvature(column))) / MEDIAN_SECOND_DIFFERENCE
    is_uneven = np.quantile(column, 0.9) - floor > floor / 4 + min(3 * noise, STEADY_WITHIN)
    return bool(floor < LEAST_BOW_TIE and is_uneven)


def _profile(floor: np.ndarray, is_open: np.ndarray, noise: float) -> dict[str, object]:
    if (span := _span(floor[is_open])) <= max(LARGEST_DRIFT / 2, 10 * noise):
        return {}
    if (guess := bow_tie.guessed(floor, is_open, noise)) is None:
        if span > LEAST_BOW_TIE + 10 * noise:
            raise InputError(
                f"air reads {span:.2g} more in some columns than in others, as behind a bow-tie "
                f"filter, and the object hides the rest of that in every view; {ASK_FOR_AIR}"
            )
        return {}
    middle, *rest = polynomial.polyfit(across(len(guess)), guess, PROFILE_DEGREE).tolist()
    notes.info(
        "Air reads %.3f in the middle and %.3f at the ends, as behind a bow-tie filter; "
        "that is taken off",
        middle,
        guess[[0, -1]].mean(),
    )
    return {"air_level": middle, "air_profile": (0.0, *rest)}


def _level(rays: np.ndarray, floor: np.ndarray, noise: float) -> dict[str, object]:
    """Of the open columns."""
    level = float(np.median(floor))
    # Faint matter reads a little too, but not evenly.
    is_even = _span(floor) < 6 * noise + abs(level) / 4 or not 0 < level < LARGEST_DRIFT
    if abs(level) < LEAST_LEVEL + 5 * noise / np.sqrt(len(floor)) or not is_even:
        return {}
    # Resampled views undershoot beside an edge, but more of their rays read nothing.
    at_level, at_zero = ((np.abs(rays - value) < abs(level) / 3).sum() for value in (level, 0))
    if at_zero > at_level:
        return {}
    notes.info(
        "Air reads %.3f, as if its flat field had %.3g times the exposure; that is taken off",
        level,
        np.exp(min(level, 30)),
    )
    return {"air_level": level}


def _span(values: np.ndarray) -> float:
    return float(np.ptp(np.quantile(values, [0.02, 0.98])))


def _floor(rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For each column of (rays, columns), its least reading and if that is common; and noise."""
    lowest, low = np.quantile(rays, [0.03, STEADY_SHARE], axis=0)
    smoothed = running_median(rays, 5)
    brightest = smoothed <= np.quantile(smoothed, 0.05)
    # Anatomy adds to the estimate from view to view, and uneven gains to the other.
    rough = min(np.median(np.abs(curvature(rays, axis)[brightest])) for axis in (0, 1))
    deviation = rough / MEDIAN_SECOND_DIFFERENCE
    floor = np.nanmedian(np.where(rays <= lowest + 5 * deviation, rays, np.nan), axis=0)
    outer = running_median(floor, 5) <= np.median(floor)
    noise = np.median(np.abs(curvature(floor)[outer])) / MEDIAN_SECOND_DIFFERENCE
    is_steady = running_median(low - lowest, 5) < 2 * deviation + STEADY_WITHIN
    # One bad channel is no edge, and a median keeps a slope as it is.
    return ndimage.median_filter(floor, 5, mode="nearest"), is_steady, float(noise)


def _open_columns(floor: np.ndarray, is_steady: np.ndarray, tolerance: float) -> np.ndarray:
    """Those that see air in some view. Inwards a filter gets thinner, and an object thicker.

    So may a patient who is wider than the detector, but then the outermost columns are not steady.
    """

    def from_end(values: np.ndarray, steady: np.ndarray) -> int:
        rise = values - np.minimum.accumulate(values)
        edge = int(np.append(rise > tolerance, True).argmax())
        if not steady[: FEWEST_COLUMNS + 2].all():
            return 0
        if edge == len(rise):
            return edge
        is_steep = rise[edge : 2 * edge + FEWEST_COLUMNS].max() > STEEP_RISE * tolerance
        return edge - 2 if is_steep and edge - 2 >= FEWEST_COLUMNS else 0

    index = np.arange(len(floor))
    before, after = (from_end(floor[::way], is_steady[::way]) for way in (1, -1))
    return (index < before) | (index[::-1] < after)
