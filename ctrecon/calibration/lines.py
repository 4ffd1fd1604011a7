"""Quick filters along a detector, and how much of a dense row its statistics are taken from."""

import math

import numpy as np
from scipy import ndimage

# A row with more rays than this is dense: so many of its views tell its noise and its outline.
DENSE_RAYS, SAMPLED_VIEWS = 2**17, 90


def is_dense(lines: np.ndarray) -> bool:
    """Of (..., views, detectors)."""
    return math.prod(lines.shape[-2:]) > DENSE_RAYS and lines.shape[-2] >= 2 * SAMPLED_VIEWS


def sampled(lines: np.ndarray) -> np.ndarray:
    """A few evenly spread views of dense rows. An odd step meets each place of a flying spot."""
    return lines[..., :: lines.shape[-2] // SAMPLED_VIEWS | 1, :] if is_dense(lines) else lines


def averaged(row: np.ndarray) -> np.ndarray:
    """A dense row as the means of a few runs of views, which keep all that it says of a channel."""
    if not is_dense(row):
        return row
    run = len(row) // SAMPLED_VIEWS
    return row[: len(row) // run * run].reshape(-1, run, row.shape[1]).mean(axis=1)


def usual_view(views: np.ndarray) -> np.ndarray:
    """Each channel's median. Sorting is vectorised, and so quicker than `np.median`."""
    ordered, count = np.sort(views, axis=0), len(views)
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def running_median(values: np.ndarray, size: int) -> np.ndarray:
    """Along the last axis. SciPy is several times as fast on one long line."""
    half = size // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], "symmetric")
    return ndimage.median_filter(padded.ravel(), size).reshape(padded.shape)[..., half:-half]


def curvature(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The second difference, with the ends repeated."""
    result = np.zeros_like(values)
    steps, along = np.moveaxis(np.diff(values, axis=axis), axis, 0), np.moveaxis(result, axis, 0)
    along[:-1] = steps
    along[1:] -= steps
    return result


def mean_of_three(values: np.ndarray) -> np.ndarray:
    """Along the last axis, with the ends repeated."""
    return values + curvature(values) / 3
