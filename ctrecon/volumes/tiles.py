"""The unit of solving, resuming and sharding: a range of slices, with the rays that cross it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ctrecon.calibration.rays import joined_rows
from ctrecon.coverage import spans_mm
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.scan import Scan
from ctrecon.series import Series
from ctrecon.volumes.neighbours import closeness, has_places

# Where each slice is solved by itself, a tile is small, since it needs no overlap.
MAX_SLICES, MAX_VALUES = 6, 2**21
# With this many views the projector takes most of the time, and it has a lane for each of 8 slices.
DENSE_VIEWS, DENSE_SLICES, DENSE_VALUES = 200, 8, 2**24
# Slices that help each other need a neighbour beyond each end. With those, they fill 16 lanes.
COUPLED_SLICES, COUPLED_PIXELS, OVERLAP = 16, 2**22, 1
# Where rays cross slices, a tile solves a wide overlap, which a deep one spreads over more slices.
MAX_CROSSED_SLICES, FEWEST_CROSSED_SLICES = 48, 8
# Its rays as they are solved, and as they are read, before rows are joined.
MAX_RAYS, MAX_READ_RAYS = 2**27, 2**29
# Rays that pass this many slices from a tile count as crossing it, so that no seam shows.
GUARD_SLICES = 2
IMAGE_SLICES, IMAGE_VALUES = 12, 2**22


@dataclass(frozen=True)
class Tile:
    """`rows` are the detector's. Where rays cross no slices, they are `slices` and any overlap."""

    slices: range
    rows: range
    views: range

    def part_of(self, scan: Scan) -> Scan:
        slices = self.slices if scan.crosses_slices else self.rows
        return scan.select(slices).select_views(self.views).select_rows(self.rows)


def tiles_of(scan: Scan, *, couples: bool = False) -> list[Tile]:
    """They do not depend on the machine, so shards and resumed runs give the same result.

    `couples` if the method lets neighbouring slices help each other.
    """
    if not scan.crosses_slices:
        return _row_tiles(scan, couples and has_places(scan))
    spans = spans_mm(scan.geometry, max(scan.grid.extent_mm) / 2)
    depth, places = MAX_CROSSED_SLICES, scan.places_in(scan.volume)
    while True:
        edges = np.searchsorted(places, [p.start for p in _even_parts(scan.volume.slices, depth)])
        parts = [range(*ends) for ends in pairwise([*edges.tolist(), len(scan)])]
        tiles = [_crossed_tile(scan, part, spans) for part in parts if part]
        rays = max(len(tile.rows) * len(tile.views) for tile in tiles) * scan.geometry.detectors
        if (
            rays <= min(MAX_RAYS * joined_rows(scan), MAX_READ_RAYS)
            or depth <= FEWEST_CROSSED_SLICES
        ):
            return tiles
        depth = depth * 2 // 3


def _row_tiles(scan: Scan, couples: bool) -> list[Tile]:
    views, pixels = range(scan.geometry.views), math.prod(scan.grid.shape)
    a_slice = slice_values(scan.grid, scan.geometry)
    is_near = closeness(np.array([plane.height_mm for plane in scan.planes])) > 0
    most = min(COUPLED_SLICES, COUPLED_PIXELS // pixels, DENSE_VALUES // a_slice)
    if couples and is_near.any() and most > 4 * OVERLAP:
        reach = (OVERLAP * np.pad(is_near, 1)).tolist()
        parts = _even_parts(len(scan), most if len(scan) <= most else most - 2 * OVERLAP)
        return [
            Tile(at, range(at.start - reach[at.start], at.stop + reach[at.stop]), views)
            for at in parts
        ]
    is_dense = len(views) >= DENSE_VIEWS
    slices, values = (DENSE_SLICES, DENSE_VALUES) if is_dense else (MAX_SLICES, MAX_VALUES)
    most = np.clip(min(values // a_slice, MAX_VALUES // pixels), 1, slices)
    return [Tile(at, at, views) for at in _even_parts(len(scan), most)]


def tiles_of_images(series: Series, overlap: int) -> list[Tile]:
    """Their `rows` are the slices with so many neighbours on each side. They have no views."""
    most = np.clip(IMAGE_VALUES // math.prod(series.grid.shape), 1, IMAGE_SLICES)
    return [
        Tile(at, range(max(0, at.start - overlap), min(len(series), at.stop + overlap)), range(0))
        for at in _even_parts(len(series), most)
    ]


class TileReader:
    """Reads the rays of tiles in their order, and keeps those that the next one shares."""

    def __init__(self, scan: Scan, tiles: Sequence[Tile]) -> None:
        self._scan, self._tiles, self._next = scan, tiles, dict(pairwise(tiles))
        self._kept = range(0), range(0), np.empty((0, 0, 0), np.float32)

    def __call__(self, tile: Tile) -> np.ndarray:
        rows, views = self._rows_to_read(tile), tile.views
        lines = self._read(rows, views)
        following = self._next.get(tile)
        is_alike = following and self._rows_to_read(following) == rows
        shared = _shared(views, following.views) if following and is_alike else views[:0]
        kept = lines if shared == views else lines[:, _within(shared, views)].copy()
        self._kept = rows, shared, kept
        return lines[_within(tile.rows, rows)]

    def _rows_to_read(self, tile: Tile) -> range:
        """Files hold whole views, so the other tiles' rows are taken too where they fit."""
        if not self._scan.crosses_slices:
            return tile.rows
        rows = range(min(t.rows.start for t in self._tiles), max(t.rows.stop for t in self._tiles))
        rays = len(rows) * len(tile.views) * self._scan.geometry.detectors
        return rows if rays <= MAX_READ_RAYS else tile.rows

    def _read(self, rows: range, views: range) -> np.ndarray:
        (kept_rows, shared, kept), stack = self._kept, self._scan.sinograms.select(rows)
        self._kept = range(0), range(0), np.empty((0, 0, 0), np.float32)
        if kept_rows != rows or not shared:
            return np.asarray(stack.select_lines(views))
        if shared == views:
            return kept
        lines = np.empty((len(rows), len(views), stack.shape[2]), np.float32)
        lines[:, _within(shared, views)] = kept
        for new in filter(None, [range(views.start, shared.start), range(shared.stop, views.stop)]):
            stack.select_lines(new).read_into(lines[:, _within(new, views)])
        return lines


def _shared(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def slice_values(grid: ImageGrid, geometry: ScanGeometry) -> int:
    """The size of a slice, as an image or as a sinogram."""
    return max(math.prod(grid.shape), math.prod(geometry.shape))


def crossing(volume: VolumeGrid, spans: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Which rays, of (rows, views), cross the volume; or the nearest, if none does."""
    reach_mm = (volume.slices / 2 + GUARD_SLICES) * volume.slice_spacing_mm
    apart_mm = np.maximum(spans[0] - volume.center_mm, volume.center_mm - spans[1])
    return apart_mm <= max(reach_mm, apart_mm.min())


def _even_parts(length: int, most: int) -> list[range]:
    count = math.ceil(length / most)
    return [range(*ends) for ends in pairwise(length * n // count for n in range(count + 1))]


def _crossed_tile(scan: Scan, slices: range, spans: tuple[np.ndarray, np.ndarray]) -> Tile:
    met, joined = crossing(scan.select(slices).volume, spans), joined_rows(scan)
    rows, views = (np.flatnonzero(met.any(axis=axis)).tolist() for axis in (1, 0))
    if not scan.geometry.is_helical:
        views = [0, scan.geometry.views - 1]
    # Every tile joins the same rows. A few spare ones at the detector's end go unused.
    last = len(met) // joined - 1
    first, stop = min(rows[0] // joined, last), min(rows[-1] // joined, last) + 1
    return Tile(slices, range(first * joined, stop * joined), range(views[0], views[-1] + 1))
