"""The detector's own pixels: columns that are dead, and gains that all differ a little.

Channels that are far off are few and easily seen, so each row's are found as it is loaded.
"""

import math

import numpy as np
from scipy import ndimage

from ctrecon.calibration import channels
from ctrecon.calibration.noise import fill_dead_rays
from ctrecon.calibration.probes import filled_rows
from ctrecon.scan import Scan
from ctrecon.support.notes import notes

# A larger detector's rows are evened one by one, as they are loaded.
MOST_PIXELS, MOST_RAYS = 2**19, 2**27
FEWEST_ROWS = 8
NEARBY_ROWS = 7
# Of the views, at each extreme.
DROPPED_SHARE = 0.1


def dead_columns(scan: Scan) -> dict[str, object]:
    """Known early, they cannot smear into their neighbours when a rolled view is turned upright."""
    if len(scan.sinograms) < FEWEST_ROWS or not scan.calibration.channel_correction:
        return {}
    stuck = np.all([channels.is_stuck(row) for row in filled_rows(scan)], axis=0)
    dead = {*np.flatnonzero(stuck).tolist(), *scan.calibration.dead_channels}
    return {"dead_channels": tuple(sorted(dead))} if stuck.any() else {}


def gains(scan: Scan) -> dict[str, object]:
    known, (rows, _, detectors) = scan.calibration, scan.sinograms.shape
    is_small = rows * detectors <= MOST_PIXELS and math.prod(scan.sinograms.shape) <= MOST_RAYS
    if known.pixel_errors or not (known.channel_correction and is_small):
        return {}
    if np.mean([channels.gain_ripple(row).any() for row in filled_rows(scan)]) <= 0.5:
        return {}
    lines = np.asarray(scan.sinograms)
    is_live = np.isfinite(lines).any(axis=(1, 2))
    lines[is_live] = [fill_dead_rays(row) for row in lines[is_live]]
    errors = np.zeros((rows, detectors))
    live = lines[is_live]
    is_plane = len(live) >= FEWEST_ROWS
    errors[is_live] = _of_a_plane(live) if is_plane else [channels.gain_ripple(row) for row in live]
    notes.info("The pixels' gains differ by about %.2g %%, and are evened out", 100 * errors.std())
    return {"pixel_errors": tuple(map(tuple, errors.round(5).tolist()))}


def _of_a_plane(rows: np.ndarray) -> np.ndarray:
    """One row cannot tell a strong ring from an edge around the axis. The rows beside it can."""
    usual, doubt = np.swapaxes([_usual_detail(row) for row in rows], 0, 1)
    shared = ndimage.median_filter(usual, (NEARBY_ROWS, 1), mode="mirror")
    own, deviation = usual - shared, np.median(np.abs(usual)) / channels.NORMAL_MEDIAN
    largest = channels.LARGEST_RIPPLE * deviation
    # One pixel may be far off. Several side by side are the object.
    own[ndimage.maximum_filter1d(ndimage.median_filter(np.abs(own), (1, 3)) > largest, 3)] = 0
    largest = channels.LARGEST_RIPPLE * np.median(np.abs(shared)) / channels.NORMAL_MEDIAN
    shared[ndimage.maximum_filter1d(np.abs(shared) > largest, 5)] = 0
    return (own + shared) * deviation**2 / (deviation**2 + doubt + 1e-30)


def _usual_detail(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What draws rings is the views' mean, of which a few are dropped; and its variance."""
    detail = channels.fine_detail(row)
    groups = [part.mean(axis=0) for part in np.array_split(detail, channels.VIEW_GROUPS)]
    doubt = ndimage.uniform_filter1d(np.var(groups, axis=0, ddof=1), 3) / len(groups)
    cut = int(DROPPED_SHARE * len(detail))
    return np.sort(detail, axis=0)[cut : len(detail) - cut].mean(axis=0), doubt
