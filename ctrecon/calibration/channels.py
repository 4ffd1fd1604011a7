"""Detector channels that read wrongly in every view, and would draw rings.

Anatomy moves across the detector as the gantry turns, and a channel's error stays. Each function
takes one detector row, (views, detectors), with no dead ray.
"""

import numpy as np
import scipy  # which loads its slow parts only when they are used
from scipy import ndimage

from ctrecon.calibration.lines import averaged, curvature, running_median, usual_view

MOST_VIEWS, FEWEST_VIEWS = 90, 8
# Closer views show the same anatomy, so that more of them do not make an estimate surer.
INDEPENDENT_VIEWS = 36
WIDEST_RUN, MOST_RUNS = 32, 100
SLOPE_CHANNELS = 9
# In standard errors: a run's height, and each of the steps at its ends.
SURE_HEIGHT, SURE_STEP = 5.5, 3.0
SMALLEST_ERROR = 0.02
# A channel that is off by more than this line integral has lost its signal, not just its gain.
LARGEST_GAIN_ERROR = 1.0
STUCK_SHARE = 0.05
# The thinnest tube's shadow falls inwards by only 0.6 of its rise, and a channel's error by all.
SQUARE_SHARE = 0.7
# In channels: how far inside a wire's shadow the axis lies at least.
WIRE_MARGIN = 0.1
NORMAL_MEDIAN = 0.6745
# The standard error of a median over that of a mean.
MEDIAN_COST = 1.25

RIPPLE_CHANNELS, RIPPLE_ORDER = 15, 3
VIEW_GROUPS = 6
SMALLEST_RIPPLE, SURE_RIPPLE, LARGEST_RIPPLE = 0.001, 1.3, 4.0
# A quarter of the second differences of true errors are under 0.78 of their deviation.
SMOOTH_SHARE = 0.3


def bad_channels(lines: np.ndarray, axis: float, evened: float = 0.0) -> np.ndarray:
    """Each channel's error as a line integral: zero if it is good, and NaN if it is dead.

    `axis` is the channel that the axis of rotation projects to. If errors of the deviation
    `evened` have been taken off, a bad channel must still stand out from those.
    """
    errors = np.zeros(lines.shape[1])
    if len(lines) < FEWEST_VIEWS or lines.shape[1] < 2 * SLOPE_CHANNELS:
        return errors
    lines = lines[:: -(-len(lines) // MOST_VIEWS)].astype(float)
    if (stuck := is_stuck(lines)).any():
        channel = np.arange(len(stuck))
        lines = np.array([np.interp(channel, channel[~stuck], view[~stuck]) for view in lines])

    steps, doubt = _steps(lines)
    doubt = doubt.clip(min=evened)
    for _ in range(MOST_RUNS):
        left = steps - np.pad(np.diff(errors), 1)
        if (run := _surest_run(left, doubt)) is None:
            break
        errors[run[0]] += run[1]
    errors[np.abs(errors) < SMALLEST_ERROR] = 0
    if errors.any():
        errors[_is_concentric(errors, steps, _steps(lines[[0, -1]])[0], axis)] = 0
    return np.where(stuck | (np.abs(errors) > LARGEST_GAIN_ERROR), np.nan, errors)


def is_stuck(lines: np.ndarray) -> np.ndarray:
    """Whether each channel stays as it is while its neighbours change."""
    motion = lines.std(axis=0)
    usual = ndimage.median_filter(motion, 2 * SLOPE_CHANNELS + 1, mode="nearest")
    return (
        (motion < STUCK_SHARE * usual) & (usual > 2 * SMALLEST_ERROR) & (len(lines) >= FEWEST_VIEWS)
    )


def _steps(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The usual step before each channel and after the last, beyond the local slope; its error."""
    steps = np.diff(lines)
    steps -= running_median(steps, SLOPE_CHANNELS)
    usual = usual_view(steps)
    spread = usual_view(np.abs(steps - usual)) / NORMAL_MEDIAN
    spread = np.maximum(spread, ndimage.median_filter(spread, SLOPE_CHANNELS))
    doubt = MEDIAN_COST * spread / np.sqrt(min(len(lines), INDEPENDENT_VIEWS))
    # Where all channels are a little off, a bad one must stand out from them too.
    around = ndimage.percentile_filter(np.abs(usual), 68, 2 * WIDEST_RUN)
    return np.pad(usual, 1), np.pad(np.maximum(doubt, around).clip(1e-4), 1, "edge")


def _surest_run(steps: np.ndarray, doubt: np.ndarray) -> tuple[slice, float] | None:
    """Neighbouring channels that step away from the rest and back, and by how much."""
    if not (np.abs(steps) > np.maximum(SURE_STEP * doubt, SMALLEST_ERROR)).any():
        return None
    detectors = len(steps) - 1
    start, width = np.meshgrid(np.arange(detectors), np.arange(1, WIDEST_RUN + 1))
    stop = np.minimum(start + width, detectors)
    # A run at the detector's end has one step alone, so it is short: an edge looks the same.
    at_end = (start == 0) ^ (stop == detectors)
    rise, fall = steps[start], -steps[stop]
    rise, fall = np.where(start == 0, fall, rise), np.where(stop == detectors, rise, fall)
    height = np.sign(rise) * np.minimum(np.abs(rise), np.abs(fall))
    sureness = np.abs(rise + fall) / np.hypot(doubt[start], doubt[stop]) / (1 + at_end)
    # The wider a run, the likelier it is that two unrelated steps bound it.
    least = SURE_STEP + np.log2(width)
    sure = (np.abs(rise) > least * doubt[start]) & (np.abs(fall) > least * doubt[stop])
    alike = np.abs(rise - fall) <= np.abs(rise + fall) / np.minimum(width + 1, 4)
    # An object's edge rises over several channels, and a module's gain changes at one.
    beside = np.pad(steps, 1)
    is_sharp = np.maximum(beside[:-2] * steps, beside[2:] * steps) < steps**2 / 4
    sure &= (width < 3) | (is_sharp[start] & is_sharp[stop])
    sure &= alike & (np.abs(height) > SMALLEST_ERROR) & ~(at_end & (width > 3))
    score = sure * (sureness > SURE_HEIGHT) * np.abs(height) / np.sqrt(width)
    best = np.unravel_index(score.argmax(), score.shape)
    if not score[best]:
        return None
    return slice(start[best], stop[best]), float(rise[best] + fall[best]) / 2


def _is_concentric(
    errors: np.ndarray, steps: np.ndarray, end_steps: np.ndarray, axis: float
) -> np.ndarray:
    """A wire on the axis, or a tube around it, marks both sides of the axis alike.

    So may bad channels, by chance. But they step back as far as they stepped away, and a wire that
    stays beside the axis for half a turn is on it in the views at the ends.
    """
    concentric = np.zeros(len(errors), bool)
    for sign in (1, -1):
        for (run,) in ndimage.find_objects(ndimage.label(sign * errors > 0)[0]):
            start, stop = (round(2 * axis) + 1 - end for end in (run.stop, run.start))
            into, out_of = (sign * steps[max(0, at - 2) : max(0, at + 3)] for at in (start, stop))
            height = np.abs(errors[run]).max()
            is_mirrored = (into > height / 4).any() or (out_of < -height / 4).any()
            rise, fall = sign * steps[run.start], -sign * steps[run.stop]
            before, after = sign * np.pad(steps, 1)[[run.start, run.stop + 2]]
            steepest = max(rise + max(before, 0), fall - min(after, 0))
            is_object = min(rise, fall) < SQUARE_SHARE * steepest
            if start <= run.stop and run.start <= stop:
                at_ends = (end_steps[run.start] - end_steps[run.stop]) / 2
                is_object |= at_ends < height / 2
                is_object |= run.start + WIRE_MARGIN < axis + 0.5 < run.stop - WIRE_MARGIN
                is_object &= sign > 0  # no hole is as narrow and deep as a wire
            concentric[run] = is_mirrored and is_object
    return concentric


def fine_detail(lines: np.ndarray) -> np.ndarray:
    lines = averaged(lines).astype(float)
    return lines - scipy.signal.savgol_filter(lines, RIPPLE_CHANNELS, RIPPLE_ORDER)


def gain_ripple(lines: np.ndarray) -> np.ndarray:
    """Each channel's error where all are a little off, as on most real detectors; else zeros."""
    errors = np.zeros(lines.shape[1])
    if len(lines) < 3 * VIEW_GROUPS or lines.shape[1] < 3 * RIPPLE_CHANNELS:
        return errors
    detail = fine_detail(lines := averaged(lines))
    groups = np.array([usual_view(part) for part in np.array_split(detail, VIEW_GROUPS)])
    usual = usual_view(detail)
    doubt = ndimage.uniform_filter1d(groups.var(axis=0, ddof=1), 3).clip(1e-12) / VIEW_GROUPS
    # The quieter half of the channels say best how large the errors are.
    quiet = doubt <= np.median(doubt)
    deviation = np.median(np.abs(usual[quiet])) / NORMAL_MEDIAN
    # On a short detector the fit rings around the outline, and good channels are smooth even there.
    if np.quantile(np.abs(curvature(usual_view(lines))), 0.25) < SMOOTH_SHARE * deviation:
        return errors
    if deviation < SMALLEST_RIPPLE or np.median(np.abs(usual) / np.sqrt(doubt)) < SURE_RIPPLE:
        return errors
    # Far more than that, and what rings around it, is an edge that is concentric with the axis.
    is_edge = ndimage.maximum_filter1d(np.abs(usual) > LARGEST_RIPPLE * deviation, 5)
    return np.where(is_edge, 0, usual * deviation**2 / (deviation**2 + doubt))
