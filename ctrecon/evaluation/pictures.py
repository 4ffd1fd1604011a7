"""Slices side by side in a radiology window."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

WINDOWS_HU = {"soft tissue": (-160, 240), "lung": (-1000, 200), "bone": (-450, 1050)}
ERROR_HU = 200
PANEL_INCHES = 2.7


def comparison(
    reference: np.ndarray, results: Mapping[str, np.ndarray], window: str = "soft tissue"
) -> Figure:
    """The reference, each result, and the last result's error, in one row."""
    low, high = WINDOWS_HU[window]
    panels = {f"Reference\n{window}, {low} to {high} HU": reference, **results}
    figure = Figure(
        (PANEL_INCHES * (len(panels) + 1.25), PANEL_INCHES + 0.45), layout="constrained"
    )
    axes = figure.subplots(1, len(panels) + 1)
    for axis, (title, image) in zip(axes, panels.items(), strict=False):
        axis.imshow(image, cmap="gray", vmin=low, vmax=high)
        axis.set_title(title, fontsize=10, parse_math=False)
    last = list(results)[-1]
    shown = axes[-1].imshow(results[last] - reference, cmap="RdBu_r", vmin=-ERROR_HU, vmax=ERROR_HU)
    axes[-1].set_title(f"Error of\n{last.splitlines()[0]}", fontsize=10, parse_math=False)
    figure.colorbar(shown, ax=axes[-1], label="HU", shrink=0.9)
    for axis in axes:
        axis.set_axis_off()
    return figure
