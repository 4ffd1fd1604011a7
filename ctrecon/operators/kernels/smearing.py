"""The back-projectors of FBP, FDK and helical FBP, which visit pixels and not rays.

A strip of pixels is the lanes of a vector. Views are laid out so that the numbers which a pixel
needs are one load: two detectors of each slice, or two rows of two detectors.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrecon.geometry import ConeBeam, ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.kernels.compiling import inlined, kernel
from ctrecon.operators.kernels.lanes import (
    at_least,
    at_most,
    folded,
    load,
    quads,
    root,
    split,
    store,
    stretched,
    times,
    twice,
    zeros,
)
from ctrecon.operators.kernels.sheets import Lanes, blank, groups, records
from ctrecon.operators.kernels.threads import in_parts

WIDE = 8
STRIP = (0,) * WIDE
# Strips are listed in square tiles of this side, whose pixels need the same few detectors.
TILE = 32
ROW = (0,) * TILE
VIEWS_TOGETHER = 4
VIEWS_A_PIXEL = 16
PARALLEL, FLAT, CURVED = range(3)
# atan(t) / t in powers of t**2, to 2e-8 for |t| <= 1 (Abramowitz and Stegun, 4.4.49).
ARCTAN = (
    *(0.0028662257, -0.0161657367, 0.0429096138, -0.0752896400, 0.1065626393),
    *(-0.1420889944, 0.1999355085, -0.3333314528, 1.0),
)
# Rows of a helix count in full up to this share of the way from the detector's middle to its edge.
FULL_WEIGHT_SHARE = 0.7
# So little weight is left beyond the rows that it counts only where no ray passes.
LEAST_WEIGHT = 1e-4


class _Canvas:
    """Each strip's `points`, as (x or y, pixels), and its `sums`, as (slices, pixels)."""

    def __init__(self, grid: ImageGrid, slices: int, wide: int, like: Tensor) -> None:
        self.grid, self.tiles = grid, [-(-side // TILE) for side in grid.shape]
        # Pixels past the edges repeat the last, and so stay clear of the source.
        rows, columns = (
            np.arange(count * TILE).clip(max=side - 1) - (side - 1) / 2
            for count, side in zip(self.tiles, grid.shape, strict=True)
        )
        x_mm, y_mm = grid.center_mm
        points = np.meshgrid(
            x_mm + columns * grid.column_spacing_mm, y_mm - rows * grid.row_spacing_mm
        )
        tiled = like.new_tensor(np.array(points)).view(2, self.tiles[0], TILE, -1, TILE)
        self.points = tiled.transpose(2, 3).reshape(2, -1, wide).transpose(0, 1).contiguous()
        self.sums = blank(like, len(self.points), slices, wide)

    def add(self, smear: Any, views: np.ndarray, *more: object) -> None:
        task = partial(smear, self.points.numpy(), self.sums.numpy(), views, *more)
        in_parts(
            task,
            len(self.points),
            TILE**2 // self.points.shape[2],
            self.sums.numel() * len(views) / 2,
        )

    def images(self) -> Tensor:
        (down, across), (_, slices, wide) = self.tiles, self.sums.shape
        images = blank(self.sums, slices, down, TILE, across, TILE // wide, wide)
        images.permute(1, 3, 2, 4, 0, 5).copy_(self.sums.view(down, across, TILE, -1, slices, wide))
        return images.view(slices, down * TILE, -1)[:, : self.grid.rows, : self.grid.columns]


def smear_slices(filtered: Tensor, grid: ImageGrid, geometry: ScanGeometry) -> Tensor:
    views, images = view_table(geometry, filtered), blank(filtered, len(filtered), *grid.shape)
    for few, lanes in groups(filtered):
        padded = blank(filtered, geometry.views, geometry.detectors + 3, len(lanes))
        padded[:, 1:-2, : len(images[few])] = filtered[few].permute(1, 2, 0)
        canvas = _Canvas(grid, len(lanes), TILE, filtered)
        canvas.add(_smear_slices, views, padded.numpy(), lanes)
        canvas.sums = canvas.sums.view(-1, TILE, len(lanes)).mT
        images[few] = canvas.images()[: len(images[few])]
    return images


def smear_cone(
    parts: Iterable[tuple[Tensor, np.ndarray]], volume: VolumeGrid, like: Tensor
) -> Tensor:
    """Each part is filtered (views, rows, detectors), with their `view_table`."""
    canvas, heights = (
        _Canvas(volume.plane, volume.slices, WIDE, like),
        like.new_tensor(volume.heights_mm()),
    )
    for filtered, views in parts:
        canvas.add(_smear_cone, views, _paired(filtered), heights.numpy())
    return canvas.images().contiguous()


def smear_helix(
    parts: Iterable[tuple[Tensor, np.ndarray, Tensor]], volume: VolumeGrid, like: Tensor
) -> Tensor:
    """Each part is filtered parallel views, their `view_table`, and (views, 6, detectors) paths.

    A view reaches the slices from `low` to before `high`. The last of each direction `closes` it.
    """
    canvas, heights = (
        _Canvas(volume.plane, volume.slices, WIDE, like),
        like.new_tensor(volume.heights_mm()),
    )
    for filtered, views, paths in parts:
        padded = torch.nn.functional.pad(paths, (1, 2), "replicate").unflatten(1, (3, 2))
        pairs = padded.mT.contiguous().numpy()
        canvas.add(_smear_helix, views, _paired(filtered), heights.numpy(), pairs)
    return canvas.images().contiguous()


def view_table(
    geometry: ScanGeometry, like: Tensor, cone: ConeBeam | None = None, **more: np.ndarray
) -> np.ndarray:
    """In the frame of each view. Detectors are counted from a zero before the first."""
    fan, (source, detector) = geometry.fan, geometry.shifts_mm
    radius, length = (fan.source_distance_mm, fan.source_to_detector_mm) if fan else (1, 1)
    spacing = geometry.detector_spacing_mm
    fields = {
        "cos": np.cos(geometry.angles_rad),
        "sin": np.sin(geometry.angles_rad),
        "across": source[:, 0],
        "radius": radius - source[:, 1],
        "height": source[:, 2],
        # The source as the detector sees it, from where it would be with no shifts.
        "aside": (source - detector)[:, 0],
        "ahead": (source - detector)[:, 1],
        "above": (source - detector)[:, 2],
        "length": length,
        "weight": (radius - source[:, 1]) * radius / length,
        "detectors_a_mm": 1 / spacing,
        "middle": (geometry.detectors + 1) / 2 + geometry.center_offset_mm / spacing,
        "last": geometry.detectors + 1,
    }
    if cone:
        fields["rows_a_mm"] = 1 / cone.row_spacing_mm
        fields["middle_row"] = (cone.rows - 1) / 2 + cone.row_offset_mm / cone.row_spacing_mm
    beam = np.array(PARALLEL if fan is None else CURVED if fan.curved else FLAT)
    numbers = {name: np.asarray(values, f"f{like.itemsize}") for name, values in fields.items()}
    return records(**more, **numbers, beam=beam)


def _paired(filtered: Tensor) -> np.ndarray:
    """As (views, detectors, rows and one more, this detector and the next)."""
    views, rows, detectors = filtered.shape
    pairs = blank(filtered, views, detectors + 2, rows + 1, 2)
    pairs[:, 1:-1, :-1, 0] = pairs[:, :-2, :-1, 1] = filtered.mT.contiguous()
    return pairs.numpy()


@inlined
def _on_detector(view: Any, x: Any, y: Any) -> tuple[Any, Any, Any, Any]:
    """The detector before each pixel and the way to the next; its weight and its magnification."""
    across = x * view.cos + y * view.sin - view.across
    depth = y * view.cos - x * view.sin + view.radius
    if view.beam == PARALLEL:
        position = across
        weight = scale = 0 * x + 1
    elif view.beam == FLAT:
        nearness = 1 / depth
        scale = nearness * (view.length - view.ahead)
        position, weight = across * scale + view.aside, scale * nearness * view.weight
    else:
        distance = root(across * across + depth * depth)
        both = 1 / (distance * (depth + distance))  # one division serves for two
        nearness, tangent = both * (depth + distance), both * distance * across  # of half the angle
        square = tangent * tangent
        series = square * ARCTAN[0] + ARCTAN[1]
        for coefficient in ARCTAN[2:]:
            series = series * square + coefficient
        position, scale = tangent * series * (view.length + view.length), nearness * view.length
        if view.aside or view.ahead:
            sin, cos = across * nearness, depth * nearness
            miss = cos * view.aside - sin * view.ahead
            position += miss + miss * miss * miss * (1 / (6 * view.length**2))
            scale = scale - (sin * view.aside + cos * view.ahead) * nearness
        weight = scale * nearness * view.weight
    column = position * view.detectors_a_mm + view.middle
    before, way = split(at_most(at_least(column, 0), view.last))
    return before, way, weight, scale


@inlined
def _between(pairs: np.ndarray, start: int, column: Any, way: Any, row: Any, last: Any) -> Any:
    """The outermost rows stand in for those beyond them."""
    below, up = split(at_most(at_least(row, 0), last))
    a, b, c, d = quads(pairs, start, column + below)
    low, high = a + (b - a) * way, c + (d - c) * way
    return low + (high - low) * up


@inlined
def _add(sums: np.ndarray, place: int, values: Any) -> None:
    store(sums, place * WIDE, load(sums, place * WIDE, STRIP) + values)


@inlined
def _pixels(points: np.ndarray, strip: int, lanes: Lanes) -> tuple[Any, Any]:
    index = 2 * strip * len(lanes)
    return load(points, index, lanes), load(points, index + len(lanes), lanes)


@kernel
def _smear_slices(
    points: np.ndarray,
    sums: np.ndarray,
    views: np.ndarray,
    filtered: np.ndarray,
    lanes: Lanes,
    first: int,
    last: int,
) -> None:
    """Pixels are the lanes to find the detectors, and then slices to add them up."""
    count, detectors = len(lanes), filtered.shape[1]
    places = np.zeros(VIEWS_A_PIXEL * TILE, np.int32)
    shares = np.zeros(VIEWS_A_PIXEL * 2 * TILE, sums.dtype)
    for block in range(0, len(views), VIEWS_A_PIXEL):
        present, start = min(VIEWS_A_PIXEL, len(views) - block), block * detectors * count
        places[present * TILE :] = (detectors - 2) * count  # the zeros after the first view
        for strip in range(first, last):
            x, y = _pixels(points, strip, ROW)
            for view in range(present):
                before, way, weight, _ = _on_detector(views[np.uintp(block + view)], x, y)
                store(places, view * TILE, times(before + view * detectors, count))
                store(shares, 2 * view * TILE, weight - weight * way)
                store(shares, (2 * view + 1) * TILE, weight * way)
            for pixel in range(TILE):
                total = other = twice(zeros(sums, lanes))
                for view in range(VIEWS_A_PIXEL):
                    share = stretched(
                        shares[2 * view * TILE + pixel],
                        shares[(2 * view + 1) * TILE + pixel],
                        total,
                    )
                    pair = load(filtered, start + places[view * TILE + pixel], total)
                    total, other = other, total + pair * share
                index = (strip * TILE + pixel) * count
                store(sums, index, load(sums, index, lanes) + folded(total + other))


@kernel
def _smear_cone(
    points: np.ndarray,
    sums: np.ndarray,
    views: np.ndarray,
    pairs: np.ndarray,
    heights: np.ndarray,
    first: int,
    last: int,
) -> None:
    pitch, slices, a_view = pairs.shape[2], len(heights), pairs[0].size
    for block in range(0, len(views), VIEWS_TOGETHER):
        for strip in range(first, last):
            x, y = _pixels(points, strip, STRIP)
            for number in range(block, min(block + VIEWS_TOGETHER, len(views))):
                view = views[number]
                before, way, weight, scale = _on_detector(view, x, y)
                column, rows_a_mm = times(before, pitch), scale * view.rows_a_mm
                level = (view.above - scale * view.height) * view.rows_a_mm + view.middle_row
                for z in range(slices):
                    row = level + rows_a_mm * heights[z]
                    value = _between(pairs, number * a_view, column, way, row, pitch - 2)
                    _add(sums, strip * slices + z, weight * value)


@kernel
def _smear_helix(
    points: np.ndarray,
    sums: np.ndarray,
    views: np.ndarray,
    pairs: np.ndarray,
    heights: np.ndarray,
    paths: np.ndarray,
    first: int,
    last: int,
) -> None:
    pitch, slices, a_view, a_path = pairs.shape[2], len(heights), pairs[0].size, paths[0, 0].size
    totals, weights = np.zeros((2, slices, WIDE), sums.dtype)
    for strip in range(first, last):
        x, y = _pixels(points, strip, STRIP)
        for number in range(len(views)):
            view = views[number]
            before, way, _, _ = _on_detector(view, x, y)
            to_axis, length = _two(paths, 3 * number * a_path, before, way)
            source, detector = _two(paths, (3 * number + 1) * a_path, before, way)
            is_there, _ = _two(paths, (3 * number + 2) * a_path, before, way)
            rows_a_mm = length * view.rows_a_mm / (to_axis + y * view.cos - x * view.sin)
            level = (source - detector) * view.rows_a_mm + view.middle_row
            column, trust = times(before, pitch), is_there + LEAST_WEIGHT**2
            steepness = 2 / (pitch - 1) / (1 - FULL_WEIGHT_SHARE)
            for z in range(view.low, view.high):
                row = level + rows_a_mm * (heights[np.uintp(z)] - source)
                from_edge = at_most(row + 0.5, (pitch - 1.5) - row)
                inside = at_most(at_least(from_edge * steepness, 0), 1)
                weight = (inside * inside * (3 - 2 * inside) + LEAST_WEIGHT) * trust
                value = _between(pairs, number * a_view, column, way, row, pitch - 2)
                _add(totals, z, weight * value)
                _add(weights, z, weight)
            for z in range(slices if view.closes else 0):
                weight = at_least(load(weights, z * WIDE, STRIP), 1e-30)
                _add(sums, strip * slices + z, load(totals, z * WIDE, STRIP) / weight)
                store(totals, z * WIDE, zeros(sums, STRIP))
                store(weights, z * WIDE, zeros(sums, STRIP))


@inlined
def _two(pairs: np.ndarray, start: int, before: Any, way: Any) -> tuple[Any, Any]:
    a, b, c, d = quads(pairs, start, before)
    return a + (c - a) * way, b + (d - b) * way
