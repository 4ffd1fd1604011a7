"""Rays that say nothing of the object: in the collimator's shadow, or in a blank frame."""

import numpy as np
from scipy import ndimage

from ctrecon.calibration.lines import running_median
from ctrecon.calibration.probes import probes_of, spread_sample
from ctrecon.scan import Scan
from ctrecon.support.notes import notes

# A shadow reads at least this much more than the beam beside it, and its edge takes at most this
# share of the detector. Its penumbra goes on while each pixel is clearly brighter than the last.
SHADOW_DEPTH, EDGE_SHARE, PENUMBRA_STEP = 1.5, 0.03, 0.08
WIDEST_SHADOW_SHARE = 0.4
SHADOW_VIEWS = 12
# What a ray with no counts is taken to read.
NO_SIGNAL = 20.0
# A frame is blank if it shows under this share of the usual outline.
BLANK_OUTLINE = 0.15
# A scanner's long helix is read only once, so its frames are not looked through.
MOST_EXAMINED_VIEWS = 4000
NEARBY_VIEWS = 31


def collimator(scan: Scan) -> dict[str, object]:
    if "shadow_columns" in scan.calibration.sources or scan.noise.exposure:
        return {}
    # What is dark in a quarter of the views at most is the object, or a lost frame.
    planes = _dark_if_dead(spread_sample(scan, SHADOW_VIEWS, every_row=scan.crosses_slices))
    view = np.quantile(planes, 0.25, axis=1, method="lower")
    columns = shadow(np.quantile(view, 0.25, axis=0, method="lower"))
    lit = view[:, columns[0] : view.shape[1] - columns[1]]
    rows = shadow(np.quantile(lit, 0.02, axis=1)) if scan.crosses_slices else (0, 0)
    if not any(columns + rows):
        return {}
    notes.info(
        "The collimator shades the first %d and last %d columns, and the first %d and last %d "
        "rows; those rays are left out",
        *columns,
        *rows,
    )
    return {"shadow_columns": columns, "shadow_rows": rows}


def shadow(profile: np.ndarray) -> tuple[int, int]:
    """How many pixels at each end of a row of line integrals are shaded."""

    def from_end(values: np.ndarray) -> int:
        edge = max(2, round(EDGE_SHARE * len(values)))
        outer = np.minimum.accumulate(values[: int(WIDEST_SHADOW_SHARE * len(values))])
        falls = np.flatnonzero(outer - values[edge:][: len(outer)] > SHADOW_DEPTH)
        if len(values) < 4 * edge or not falls.size:
            return 0
        first = falls[0] + np.diff(values[falls[0] :][: 2 * edge + 1]).argmin() + 1
        return int(first + np.argmin(np.diff(values[first:]) < -PENUMBRA_STEP))

    return from_end(profile), from_end(profile[::-1])


def blank_frames(scan: Scan) -> dict[str, object]:
    """Those that show no object where the views around them do: only air, or no beam."""
    if not 5 < scan.geometry.views <= MOST_EXAMINED_VIEWS or scan.geometry.detectors < 16:
        return {}
    planes = probes_of(scan.sinograms)
    is_live = np.isfinite(planes).any(axis=1, keepdims=True)
    # Each channel's own error, and a bow-tie, are in blank frames too.
    views = running_median((_dark_if_dead(planes) * is_live).mean(axis=0), 7)
    chord = np.linspace(views[:, 0], views[:, -1], views.shape[1], axis=1)
    outline, mass = (views - chord).max(axis=1), views.mean(axis=1)
    usual, peak, near = (
        ndimage.median_filter(each, NEARBY_VIEWS, mode="mirror")
        for each in (outline, views.max(axis=1), mass)
    )
    stands_out = np.abs(mass - near) > 8 * np.median(np.abs(np.diff(mass))) + usual / 10
    is_dark = stands_out & (np.median(views, axis=1) > peak + SHADOW_DEPTH)
    is_blank = is_dark | (stands_out & (outline < BLANK_OUTLINE * usual))
    if not is_blank.any():
        return {}
    blank = np.flatnonzero(is_blank).tolist()
    named = (f"{view} ({'no beam' if mass[view] > near[view] else 'air'})" for view in blank)
    notes.info("Blank frames, counted from 0, are left out: %s", ", ".join(named))
    return {"blank_views": tuple(blank)}


def _dark_if_dead(lines: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(lines), lines, NO_SIGNAL)
