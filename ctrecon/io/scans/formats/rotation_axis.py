"""Whether the axis of rotation runs down a scan's pictures or across them."""

import numpy as np
from scipy import ndimage

from ctrecon.series import Stack
from ctrecon.support.notes import notes

SAMPLED_VIEWS = 12
# How many times as much the sums one way must change as the sums the other way.
CLEAR_RATIO = 3.0
# Counts below this share of the brightest are mostly noise.
DARKEST_SHARE = 1e-3


def has_horizontal_axis(views: Stack, *, holds_counts: bool) -> bool:
    """Turning moves matter across the axis, never along it, so sums across it hardly change."""
    chosen = np.unique(np.linspace(0, len(views), SAMPLED_VIEWS, endpoint=False).astype(int))
    sample = np.stack([_thinned(views[index]) for index in chosen])
    if holds_counts:
        sample = -np.log(np.maximum(sample, max(DARKEST_SHARE * sample.max(), 1e-30)))
    changes = sample - sample.mean(axis=0)
    of_rows, of_columns = (np.mean(changes.mean(axis=axis) ** 2) for axis in (2, 1))
    # Noise alone changes the means of the shorter lines more.
    rows, columns = changes.shape[1:]
    horizontal = bool(of_rows > CLEAR_RATIO * max(1, rows / columns) * of_columns)
    if horizontal or of_columns > CLEAR_RATIO * max(1, columns / rows) * of_rows:
        way = "horizontal" if horizontal else "vertical"
        notes.info("The axis of rotation is %s in these views; --rotation-axis overrides it.", way)
    else:
        notes.info(
            "The views do not show which way the axis of rotation runs, so it is taken as "
            "vertical; give --rotation-axis horizontal if it runs across them."
        )
    return horizontal


def _thinned(view: np.ndarray) -> np.ndarray:
    """About 128 pixels a side, without the dead ones."""
    down, across = (max(1, side // 128) for side in view.shape)
    return ndimage.median_filter(np.nan_to_num(view[::down, ::across], posinf=0, neginf=0), 3)
