"""Filtered back-projection of (detector rows, views, detectors): for a circle, and for a helix."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.geometry import ScanGeometry
from ctrecon.grids import VolumeGrid, centred_mm
from ctrecon.operators import filters
from ctrecon.operators.kernels.smearing import smear_cone, smear_helix, view_table

# So many rays are filtered at once.
PART_RAYS = 2**21


def fdk(y: Tensor, volume: VolumeGrid, geometry: ScanGeometry, name: filters.FilterName) -> Tensor:
    """Feldkamp, Davis and Kress (1984). The outermost rows stand in for those beyond them."""
    source_z, rows_z = geometry.heights_mm()
    rises, lengths = y.new_tensor((rows_z - source_z).T), y.new_tensor(geometry.lengths_mm()[1])
    weights = y.new_tensor(filters.ray_weights(geometry))
    wide, margins = filters.filtering_detector(geometry)
    response = y.new_tensor(filters.ramp_response(wide, name, volume.plane.finest_mm))
    table = view_table(wide, y, geometry.cone)

    def filtered(view: int) -> Tensor:
        cosines = (1 + (rises[view, :, None] / lengths[view]) ** 2).rsqrt()
        weighted = functional.pad(y[:, view] * weights[view] * cosines, margins)
        return filters.apply_filter(weighted, response)

    parts = np.array_split(
        np.arange(geometry.views), min(geometry.views, -(-y.numel() // PART_RAYS))
    )
    return smear_cone(((torch.stack([*map(filtered, p)]), table[p]) for p in parts), volume, y)


def rebinned(
    y: Tensor, volume: VolumeGrid, geometry: ScanGeometry, name: filters.FilterName
) -> Tensor:
    """Weighted FBP (Stierstorfer et al. 2004), on views that are rebinned to be parallel.

    A voxel takes the weighted mean of the rays that meet it from one direction or its opposite.
    """
    spacing = geometry.ray_spacing_mm
    count = 2 * math.ceil(np.abs(geometry.distances_mm()).max() / spacing) + 1
    step = np.ptp(geometry.turned_rad) / max(1, geometry.views - 1)
    directions = max(1, round(math.pi / step))
    parallel = _Parallel(geometry, centred_mm(count, spacing), math.pi / directions)
    paths = parallel.paths(y)
    low, high = _reach(volume, geometry, paths)
    number = np.flatnonzero(low < high)
    number = number[np.argsort(number % directions, kind="stable")]
    if not len(number):
        return y.new_zeros(volume.shape)
    closes = np.diff(number % directions, append=directions) > 0
    straight = ScanGeometry(tuple(parallel.angles_rad[number] % math.tau), count, spacing)
    response = y.new_tensor(filters.ramp_response(straight, name, volume.plane.finest_mm))
    table = view_table(
        straight, y, geometry.cone, low=low[number], high=high[number], closes=closes
    )
    rays = y.reshape(len(y), -1)

    def parts() -> Iterator[tuple[Tensor, np.ndarray, Tensor]]:
        """Of whole directions."""
        ends = np.flatnonzero(closes) + 1
        ends = ends[np.diff(ends * len(y) * count // PART_RAYS, append=-1) != 0]
        for start, stop in zip([0, *ends], ends, strict=False):
            views = number[start:stop]
            lines = parallel.resampled(rays, views) * y.new_tensor(parallel.is_seen)
            yield filters.apply_filter(lines, response), table[start:stop], paths[views]

    return smear_helix(parts(), volume, y).mul_(math.pi / directions)


class _Parallel:
    """Where a scan has the rays of parallel views, at those distances and at whole steps."""

    def __init__(self, geometry: ScanGeometry, distances_mm: np.ndarray, step_rad: float) -> None:
        normal, distance = geometry.lines()
        normal += (geometry.turned_rad - geometry.angles_rad)[:, None]
        detectors, order = np.arange(geometry.detectors), np.argsort(geometry.turned_rad)
        # First each view's rays at even distances, then each distance's rays at even angles.
        self.columns = np.array([np.interp(distances_mm, own, detectors) for own in distance])
        normal = np.array(
            [np.interp(c, detectors, own) for c, own in zip(self.columns, normal, strict=True)]
        )
        first, last = (round(bound / step_rad) for bound in (normal.min(), normal.max()))
        self.geometry, self.angles_rad = geometry, np.arange(first, last + 1) * step_rad
        self.views = np.stack(
            [np.interp(self.angles_rad, own, order) for own in normal[order].T], 1
        )
        self.is_there = _within(self.angles_rad[:, None], normal.min(0), normal.max(0))
        self.is_seen = _within(distances_mm, *distance[0, [0, -1]])

    def resampled(self, values: Tensor, views: np.ndarray) -> Tensor:
        """From (rows, the scan's rays) to (views, rows, distances)."""
        indices, weights = [], []
        for view, of_view in _neighbours(self.views[views], self.geometry.views):
            columns = np.take_along_axis(self.columns, view, axis=0)
            for column, of_column in _neighbours(columns, self.geometry.detectors):
                indices.append(view * self.geometry.detectors + column)
                weights.append(of_view * of_column)
        result = values.new_zeros(len(values), *indices[0].shape)
        for index, weight in zip(indices, weights, strict=True):
            found = values.index_select(1, torch.from_numpy(index.ravel()))
            result.addcmul_(found.view_as(result), values.new_tensor(weight))
        return result.transpose(0, 1)

    def paths(self, like: Tensor) -> Tensor:
        """As (views, 6, distances): how far each ray goes to the axis and to the detector, z of
        the source and of the detector, and twice whether the scan has that ray."""
        lengths = self.geometry.lengths_mm()
        heights = [np.broadcast_to(z[:, 2:], lengths[0].shape) for z in self.geometry.shifts_mm]
        given = like.new_tensor(np.stack([*lengths, *heights])).flatten(1)
        parts = np.array_split(np.arange(len(self.views)), -(-16 * self.views.size // PART_RAYS))
        paths = torch.cat([self.resampled(given, views) for views in parts])
        return torch.cat([paths, like.new_tensor(self.is_there)[:, None].expand(-1, 2, -1)], dim=1)


def _reach(volume: VolumeGrid, geometry: ScanGeometry, paths: Tensor) -> np.ndarray:
    """The first slice that each parallel view may meet, and the one after its last."""
    assert geometry.cone is not None
    cone, radius = (
        geometry.cone,
        volume.plane.diagonal_mm / 2 + math.hypot(*volume.plane.center_mm),
    )
    edges = centred_mm(2, cone.rows * cone.row_spacing_mm) - cone.row_offset_mm
    to_axis, length, source, detector = paths[:, :4].numpy().swapaxes(0, 1)
    ends = [
        source + (detector + z - source) * (to_axis + r) / length
        for z in edges.tolist()
        for r in (-radius, radius)
    ]
    low = np.floor(volume.index_at(np.min([end.min(axis=1) for end in ends], axis=0)))
    high = np.ceil(volume.index_at(np.max([end.max(axis=1) for end in ends], axis=0))) + 1
    return np.clip([low, high], 0, volume.slices).astype(np.int64)


def _neighbours(positions: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The whole numbers on either side, each with its weight."""
    below = positions.astype(np.int64)
    way = positions - below
    return [(below, 1 - way), (np.minimum(below + 1, count - 1), way)]


def _within(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low - 1e-9 < values) & (values < high + 1e-9)
