"""The detector's own pixels: columns that are dead, and gains that all differ a little.

Channels that are far off are few and easily seen, so each row's are found as it is loaded.
"""

import math

import numpy as np
from skimage.restoration import denoise_nl_means

from ctrecon.calibration import channels
from ctrecon.calibration.lines import curvature, usual_view
from ctrecon.calibration.noise import fill_dead_rays
from ctrecon.calibration.probes import filled_rows
from ctrecon.scan import Scan
from ctrecon.support.notes import notes

# A larger detector's rows are evened one by one, as they are loaded.
MOST_PIXELS, MOST_RAYS = 2**19, 2**27
FEWEST_ROWS = 8
# Of non-local means: a patch's side, how far alike ones are sought, and how alike they must be.
PATCH, REACH, LIKENESS = 5, 7, 0.8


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
    if is_live.sum() >= FEWEST_ROWS:
        errors[is_live] = _unlike_their_neighbours(
            np.array([usual_view(row) for row in lines[is_live]])
        )
    for row in np.flatnonzero(is_live):
        errors[row] += channels.gain_ripple(lines[row] - errors[row])
    notes.info("The pixels' gains differ by about %.2g %%, and are evened out", 100 * errors.std())
    return {"pixel_errors": tuple(map(tuple, errors.round(5).tolist()))}


def _unlike_their_neighbours(view: np.ndarray) -> np.ndarray:
    """One row cannot tell a broad ring from its object. The rows around it can."""
    deviation = np.median(np.abs(curvature(curvature(view), axis=0))) / channels.NORMAL_MEDIAN / 6
    return view - denoise_nl_means(view, PATCH, REACH, LIKENESS * deviation + 1e-9, sigma=deviation)
