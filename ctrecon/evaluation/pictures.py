"""Slices side by side in a radiology window, and plots."""

import math
from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ctrecon.evaluation.reports.summary import Estimate

WINDOWS_HU = {"soft tissue": (-160, 240), "lung": (-1000, 200), "bone": (-450, 1050)}
ERROR_HU = 200
PANEL_INCHES = 2.7
GALLERY_COLUMNS = 5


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


def gallery(
    panels: Mapping[str, np.ndarray], limits: tuple[float, float], colours: str = "gray"
) -> Figure:
    """Images on one scale, side by side. A scale that is not grey gets a bar."""
    rows = math.ceil(len(panels) / GALLERY_COLUMNS)
    columns, bar = math.ceil(len(panels) / rows), colours != "gray"
    size = PANEL_INCHES * columns + 0.8 * bar, (PANEL_INCHES + 0.4) * rows
    figure = Figure(size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axis in axes:
        axis.set_axis_off()
    for axis, (title, image) in zip(axes, panels.items(), strict=False):
        shown = axis.imshow(image, colours, vmin=limits[0], vmax=limits[1], interpolation="none")
        axis.set_title(title, fontsize=10, parse_math=False)
    if bar:
        figure.colorbar(shown, ax=axes.tolist(), shrink=0.8 / rows)
    return figure


def photo_gallery(panels: Mapping[str, np.ndarray]) -> Figure:
    """Of images with their channels first, from 0 to 1."""
    return gallery({name: np.moveaxis(x, 0, -1).clip(0, 1) for name, x in panels.items()}, (0, 1))


def quality_against_time(points: Mapping[str, tuple[float, Estimate]]) -> Figure:
    """Each method's seconds, and its PSNR with the interval."""
    figure = Figure((9, 4), layout="constrained")
    axis = figure.subplots()
    marks = []
    for (seconds, psnr), marker in zip(points.values(), cycle("osD^vP*X<"), strict=False):
        (mark,) = axis.plot(seconds, psnr.mean, marker, markersize=7)
        axis.vlines(seconds, *(psnr.interval or (psnr.mean, psnr.mean)), color=mark.get_color())
        marks.append(mark)
    axis.set(xscale="log", xlabel="Seconds", ylabel="PSNR, dB")
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.minorticks_off()
    axis.grid(alpha=0.3)
    legend = figure.legend(marks, list(points), loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
