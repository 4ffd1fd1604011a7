"""Slices side by side in a radiology window, and plots."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ctrecon.evaluation.reports.summary import Estimate

ERROR_HU = 200
PANEL_INCHES = 2.7
GALLERY_COLUMNS = 5
LETTERS: dict[str, Any] = {"color": "gold", "fontsize": 9, "ha": "center", "va": "center"}


class Panel(NamedTuple):
    """`sides` holds a letter for the left edge and one for the top."""

    title: str
    image: np.ndarray
    limits: tuple[float, float]
    colours: str = "gray"
    sides: str = ""


def sheet(
    rows: Sequence[Sequence[Panel]], title: str = "", extent: tuple[float, float] | None = None
) -> Figure:
    """A scale that is not grey gets a bar, at the last panel in the row that has it.

    `extent` is the height and width of every image. Without it, pixels are square.
    """
    columns, bars = len(rows[0]), len({panel.colours for panel in rows[0]} - {"gray"})
    width, height = PANEL_INCHES * columns + 0.7 * bars, (PANEL_INCHES + 0.4) * len(rows)
    figure = Figure((width, height + 0.3 * bool(title)), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08)  # type: ignore[call-arg, union-attr]
    if title:
        figure.suptitle(title, fontsize=10)
    for axes, row in zip(figure.subplots(len(rows), columns, squeeze=False), rows, strict=True):
        scales = {}
        for axis in axes:
            axis.set_axis_off()
        for axis, (name, image, (low, high), colours, sides) in zip(axes, row, strict=False):
            aspect = extent[0] / len(image) / (extent[1] / image.shape[1]) if extent else 1
            scales[colours] = axis.imshow(
                image, colours, vmin=low, vmax=high, aspect=aspect, interpolation="none"
            )
            axis.set_title(name, fontsize=10, parse_math=False)
            for letter, place in zip(sides, ((0.03, 0.5), (0.5, 0.96)), strict=False):
                axis.annotate(letter, place, xycoords="axes fraction", **LETTERS)
        for colours in scales.keys() - {"gray"}:
            figure.colorbar(scales[colours], ax=scales[colours].axes, shrink=0.8)
    return figure


def in_rows(panels: Sequence[Panel]) -> list[Sequence[Panel]]:
    columns = math.ceil(len(panels) / math.ceil(len(panels) / GALLERY_COLUMNS))
    return [panels[first : first + columns] for first in range(0, len(panels), columns)]


def gallery(
    images: Mapping[str, np.ndarray], limits: tuple[float, float], colours: str = "gray"
) -> Figure:
    """Images on one scale, side by side."""
    return sheet(in_rows([Panel(title, image, limits, colours) for title, image in images.items()]))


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
