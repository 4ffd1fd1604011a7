"""The cone-beam projector and its adjoint.

For a bundle of neighbouring detectors and one bin of depth, the slices that its rows cross are
summed along each ray into a small tile, with slices as the lanes. The tile is then transposed, and
interpolated along z with detectors as the lanes. It never leaves the cache.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ctrecon.grids import VolumeGrid
from ctrecon.operators.kernels.compiling import inlined, kernel
from ctrecon.operators.kernels.joseph import add_along, sum_along
from ctrecon.operators.kernels.lanes import load, store, transpose, zeros
from ctrecon.operators.kernels.sheets import (
    blank,
    blank_sheets,
    from_sheets,
    ray_table,
    records,
    to_sheets,
)
from ctrecon.operators.kernels.threads import in_parts, thread_count
from ctrecon.operators.rays import Crossings, Depths

WIDE = 16
LANES = (0,) * WIDE
# Neighbouring views find the same voxels in the cache.
VIEWS_TOGETHER = 8
ONE = 2.0**32


class Plan(NamedTuple):
    """`used` is (views, rows), and a view uses none outside its `first_row` and `last_row`."""

    rays: np.ndarray
    views: np.ndarray
    used: np.ndarray
    bins: int
    slice_spacing_mm: float

    @staticmethod
    def of(
        volume: VolumeGrid, rays: Crossings, depths: Depths, used: np.ndarray, bins: int
    ) -> "Plan":
        fields = depths._asdict()
        of_rays = {name: fields.pop(name) for name in ("entry", "lines_a_bin", "length_mm")}
        last_row = np.where(used.any(axis=0), len(used) - 1 - used[::-1].argmax(axis=0), -1)
        views = records(**fields, first_row=used.argmax(axis=0), last_row=last_row)
        table = ray_table(volume.plane, rays, **of_rays)
        return Plan(table, views, used.T.copy(), bins, float(volume.slice_spacing_mm))


def project(x: Tensor, plan: Plan) -> Tensor:
    y = blank(x, len(x), plan.used.shape[1], *plan.rays.shape)
    for volume, lines in zip(x, y, strict=True):
        task = partial(_project, to_sheets(volume, LANES), lines.numpy(), *plan)
        in_parts(task, len(plan.views), VIEWS_TOGETHER, _steps(volume, plan))
    return y


def back_project(y: Tensor, plan: Plan, shape: tuple[int, ...]) -> Tensor:
    """Each thread owns a band of lines, as wide as it can be."""
    x, side = blank(y, len(y), *shape), max(shape[1:])
    for volume, lines in zip(x, y.detach().contiguous(), strict=True):
        sheets, steps = blank_sheets(volume, LANES), _steps(volume, plan)
        task = partial(_back_project, sheets, lines.numpy(), *plan)
        in_parts(task, side, -(-side // thread_count(steps)), steps)
        from_sheets(sheets, LANES, volume)
    return x


def _steps(x: Tensor, plan: Plan) -> float:
    return plan.rays.size * max(x.shape[1:]) * max(1, min(len(x), plan.used.shape[1]) / 4)


@inlined
def _heights(view: Any, bin: int, groups: int) -> tuple[Any, Any, int, int]:
    """z of row 0 and from row to row, in units of 2**-32; and the groups of slices between."""
    share = view.share + bin * view.share_a_bin
    z = np.int64((view.source + view.rise * share) * ONE)
    rise = np.int64(view.rise_a_row * share * ONE)
    ends = (z + rise * view.first_row) >> 32, (z + rise * view.last_row) >> 32
    low, high = max(0, min(ends) // WIDE), min(groups, (max(ends) + 1) // WIDE + 1)
    return z, rise, low, high if view.first_row <= view.last_row else low


@inlined
def _lines_in(ray: Any, bin: int, top: int, bottom: int) -> tuple[int, int]:
    entry, lines = np.float64(ray.entry), np.float64(ray.lines_a_bin)
    a, b = math.ceil(entry + bin * lines), math.ceil(entry + (bin + 1) * lines)
    return max(min(a, b), ray.start, top), min(max(a, b), ray.stop, bottom)


@inlined
def _place(z: int, slices: int, tile: np.ndarray) -> tuple[int, Any]:
    """In a tile, the slice below `z` and the way to the next. Past the ends are slices of zeros."""
    z = min(max(z + (1 << 32), 0), (slices + 1) << 32)
    return (z >> 32) * WIDE, tile.dtype.type(z & 0xFFFFFFFF) * np.float32(1 / ONE)


@inlined
def _secant(view: Any, row: int, ray: Any, slice_spacing_mm: float) -> Any:
    slope = np.float32((view.rise + row * view.rise_a_row) * slice_spacing_mm) / ray.length_mm
    return np.sqrt(np.float32(1) + slope * slope)


@kernel
def _project(
    sheets: np.ndarray,
    y: np.ndarray,
    rays: np.ndarray,
    views: np.ndarray,
    used: np.ndarray,
    bins: int,
    slice_spacing_mm: float,
    first: int,
    last: int,
) -> None:
    """The views from `first` to `last`. A tile has one slice of zeros before it, and two after."""
    rows, _, detectors = y.shape
    groups, a_group = len(sheets), sheets[0].size
    tile = np.zeros((groups * WIDE + 3) * WIDE, y.dtype)
    sums = np.empty((last - first, rows, WIDE), y.dtype)
    for left in range(0, detectors, WIDE):
        wide = min(WIDE, detectors - left)
        sums[:] = 0
        for bin in range(bins):
            for number in range(first, last):
                view, meets = views[number], False
                z, rise, low, high = _heights(view, bin, groups)
                for lane in range(wide):
                    ray = rays[number, left + lane]
                    start, stop = _lines_in(ray, bin, 0, sheets.shape[2])
                    meets |= start < stop and low < high
                    for group in range(low, high):
                        part = zeros(tile, LANES)
                        if start < stop:
                            part = sum_along(sheets, group * a_group, ray, start, stop, LANES)
                        store(tile, WIDE + (group * WIDE + lane) * WIDE, part)
                if not meets:
                    continue
                for group in range(low, high):
                    transpose(tile, WIDE + group * WIDE * WIDE, LANES, LANES)
                for row in range(view.first_row, view.last_row + 1):
                    at, way = _place(z + rise * row, groups * WIDE, tile)
                    below, above = load(tile, at, LANES), load(tile, at + WIDE, LANES)
                    index = ((number - first) * rows + row) * WIDE
                    store(sums, index, load(sums, index, LANES) + below + (above - below) * way)
        for number in range(first, last):
            for row in range(rows):
                for lane in range(wide * used[number, row]):
                    ray = rays[number, left + lane]
                    secant = _secant(views[number], row, ray, slice_spacing_mm)
                    y[row, number, left + lane] = sums[number - first, row, lane] * secant


@kernel
def _back_project(
    sheets: np.ndarray,
    y: np.ndarray,
    rays: np.ndarray,
    views: np.ndarray,
    used: np.ndarray,
    bins: int,
    slice_spacing_mm: float,
    top: int,
    bottom: int,
) -> None:
    """The same steps backwards, into the lines from `top` to `bottom`."""
    rows, _, detectors = y.shape
    groups, a_group = len(sheets), sheets[0].size
    tile = np.zeros((groups * WIDE + 3) * WIDE, y.dtype)
    sums = np.empty((VIEWS_TOGETHER, rows, WIDE), y.dtype)
    for first in range(0, len(views), VIEWS_TOGETHER):
        last = min(first + VIEWS_TOGETHER, len(views))
        for left in range(0, detectors, WIDE):
            wide = min(WIDE, detectors - left)
            sums[:] = 0
            for number in range(first, last):
                for row in range(rows):
                    for lane in range(wide * used[number, row]):
                        ray = rays[number, left + lane]
                        secant = _secant(views[number], row, ray, slice_spacing_mm)
                        sums[number - first, row, lane] = y[row, number, left + lane] * secant
            for bin in range(bins):
                for number in range(first, last):
                    view, meets = views[number], False
                    z, rise, low, high = _heights(view, bin, groups)
                    for lane in range(wide):
                        start, stop = _lines_in(rays[number, left + lane], bin, top, bottom)
                        meets |= start < stop
                    if not (meets and low < high):
                        continue
                    for index in range(low * WIDE, high * WIDE):
                        store(tile, (1 + index) * WIDE, zeros(tile, LANES))
                    for row in range(view.first_row, view.last_row + 1):
                        at, way = _place(z + rise * row, groups * WIDE, tile)
                        value = load(sums, ((number - first) * rows + row) * WIDE, LANES)
                        store(tile, at, load(tile, at, LANES) + (value - value * way))
                        store(tile, at + WIDE, load(tile, at + WIDE, LANES) + value * way)
                    for group in range(low, high):
                        transpose(tile, WIDE + group * WIDE * WIDE, LANES, LANES)
                    for lane in range(wide):
                        ray = rays[number, left + lane]
                        start, stop = _lines_in(ray, bin, top, bottom)
                        for group in range(low, high if start < stop else low):
                            value = load(tile, WIDE + (group * WIDE + lane) * WIDE, LANES)
                            add_along(sheets, group * a_group, ray, start, stop, LANES, value)
