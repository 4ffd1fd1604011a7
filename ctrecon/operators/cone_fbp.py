"""Filtered back-projection of (detector rows, views, detectors): for a circle, and for a helix."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.geometry import ScanGeometry, VolumeGrid, centred_mm
from ctrecon.operators import filters

# Rows count in full up to this share of the way from the detector's middle to its edge.
FULL_WEIGHT_SHARE = 0.7
# So little weight is left beyond the rows that it counts only where no ray passes.
LEAST_WEIGHT = 1e-4


def fdk(y: Tensor, volume: VolumeGrid, geometry: ScanGeometry, name: filters.FilterName) -> Tensor:
    """Feldkamp, Davis and Kress (1984). The outermost rows stand in for those beyond them."""
    fan, cone = geometry.fan, geometry.cone
    assert fan and cone
    source_z, rows_z = geometry.heights_mm()
    lengths, weights = geometry.lengths_mm()[1], filters.ray_weights(geometry)
    wide, margins = filters.filtering_detector(geometry)
    response = y.new_tensor(filters.ramp_response(wide, name, volume.plane.finest_mm))
    x_mm, y_mm, z_mm = _voxels(volume, y)
    image = y.new_zeros(volume.shape)
    for view, angle in enumerate(geometry.angles_rad):
        cosines = 1 / np.hypot(1, (rows_z[:, view, None] - source_z[view]) / lengths[view])
        weighted = functional.pad(y[:, view] * y.new_tensor(weights[view] * cosines), margins)
        source, detector = (shifts[view].tolist() for shifts in geometry.shifts_mm)
        across = x_mm * math.cos(angle) + y_mm * math.sin(angle) - source[0]
        depth = fan.source_distance_mm + y_mm * math.cos(angle) - x_mm * math.sin(angle) - source[1]
        # The source as the detector sees it, from where it would be with no shifts.
        aside, ahead = source[0] - detector[0], source[1] - detector[1]
        radius, length = fan.source_distance_mm - source[1], fan.source_to_detector_mm
        if fan.curved:
            way, depth = torch.atan2(across, depth), torch.hypot(across, depth)
            way_in = way + torch.asin((aside * way.cos() - ahead * way.sin()) / length)
            position, reach = length * way_in, length - aside * way.sin() - ahead * way.cos()
        else:
            reach = torch.full_like(depth, length - ahead)
            position = aside + across * reach / depth
        height = source[2] - detector[2] + (z_mm - source[2]) * (reach / depth)
        column = _unit(position + wide.center_offset_mm, wide.detectors, wide.detector_spacing_mm)
        row = _unit(height + cone.row_offset_mm, cone.rows, cone.row_spacing_mm)
        weight = radius * fan.source_distance_mm * reach / length / depth**2
        image += weight * _sampled(filters.apply_filter(weighted, response), column, row)
    return image


def rebinned(
    y: Tensor, volume: VolumeGrid, geometry: ScanGeometry, name: filters.FilterName
) -> Tensor:
    """Weighted FBP (Stierstorfer et al. 2004), on views that are rebinned to be parallel.

    A voxel takes the weighted mean of the rays that meet it from one direction or its opposite.
    """
    assert geometry.cone is not None
    cone, spacing = geometry.cone, geometry.ray_spacing_mm
    edges_mm = (centred_mm(2, cone.rows * cone.row_spacing_mm) - cone.row_offset_mm).tolist()
    count = 2 * math.ceil(np.abs(geometry.distances_mm()).max() / spacing) + 1
    step = np.ptp(geometry.turned_rad) / max(1, geometry.views - 1)
    directions = max(1, round(math.pi / step))
    first, lines, paths = _parallel(y, geometry, centred_mm(count, spacing), math.pi / directions)
    parallel = ScanGeometry((0.0,), count, spacing)
    response = y.new_tensor(filters.ramp_response(parallel, name, volume.plane.finest_mm))
    x_mm, y_mm, z_mm = _voxels(volume, y)
    image = y.new_zeros(volume.shape)
    for direction in range(directions):
        total, weights = torch.zeros_like(image), torch.zeros_like(image)
        for view in range(direction, lines.shape[1], directions):
            angle = (first + view) * math.pi / directions
            column = _unit(x_mm * math.cos(angle) + y_mm * math.sin(angle), count, spacing)
            to_axis, length, source_z, detector_z, is_there = functional.grid_sample(
                paths[None, :, view, None],
                torch.stack([column, torch.zeros_like(column)], dim=-1)[None],
                padding_mode="border",
                align_corners=False,
            )[0]
            share = (to_axis + y_mm * math.cos(angle) - x_mm * math.sin(angle)) / length
            ends = [source_z + (detector_z + z - source_z) * share for z in edges_mm]
            low, high = volume.index_at(np.array([float(ends[0].min()), float(ends[1].max())]))
            near = slice(max(0, math.floor(low)), max(0, math.ceil(high) + 1))
            height = source_z - detector_z + (z_mm[near] - source_z) / share
            row = _unit(height + cone.row_offset_mm, cone.rows, cone.row_spacing_mm)
            inside = ((1 - row.abs()) / (1 - FULL_WEIGHT_SHARE)).clamp_(0, 1)
            weight = (inside**2 * (3 - 2 * inside) + LEAST_WEIGHT) * (is_there + LEAST_WEIGHT**2)
            filtered = filters.apply_filter(lines[:, view], response)
            total[near] += weight * _sampled(filtered, column, row)
            weights[near] += weight
        image += total / weights.clamp_(min=1e-30)
    return image * (math.pi / directions)


def _parallel(
    y: Tensor, geometry: ScanGeometry, distances_mm: np.ndarray, step_rad: float
) -> tuple[int, Tensor, Tensor]:
    """Views at whole steps from the `first`, and the five numbers that place each column's rays."""
    normal, distance = geometry.lines()
    normal += (geometry.turned_rad - geometry.angles_rad)[:, None]
    heights = [np.broadcast_to(shift[:, 2:], normal.shape) for shift in geometry.shifts_mm]
    paths = y.new_tensor(np.stack([*geometry.lengths_mm(), *heights]))
    detectors, order = np.arange(geometry.detectors), np.argsort(geometry.turned_rad)
    # First each view's rays at even distances, then each distance's rays at even angles.
    columns = np.array([np.interp(distances_mm, own, detectors) for own in distance])
    normal = np.array(
        [np.interp(c, detectors, own) for c, own in zip(columns, normal, strict=True)]
    )
    first, last = (round(bound / step_rad) for bound in (normal.min(), normal.max()))
    angles = np.arange(first, last + 1) * step_rad
    views = np.array([np.interp(angles, own, order) for own in normal[order].T]).T
    is_there = np.abs(angles[:, None] - angles[:, None].clip(normal.min(0), normal.max(0))) < 1e-9

    def resampled(values: Tensor) -> Tensor:
        return _lerp(_lerp(values, columns, 1), views, 0)

    lines, paths = (torch.stack([resampled(each) for each in part]) for part in (y, paths))
    lines *= y.new_tensor(np.abs(distances_mm - distances_mm.clip(*distance[0, [0, -1]])) < 1e-9)
    return first, lines, torch.cat([paths, y.new_tensor(is_there)[None]])


def _lerp(values: Tensor, positions: np.ndarray, axis: int) -> Tensor:
    at = values.new_tensor(positions)
    below = at.floor().long()
    above = (below + 1).clamp(max=values.shape[axis] - 1)
    return torch.lerp(values.gather(axis, below), values.gather(axis, above), at - below)


def _voxels(volume: VolumeGrid, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    grid = volume.plane
    x_mm = like.new_tensor(centred_mm(grid.columns, grid.column_spacing_mm))
    y_mm = like.new_tensor(centred_mm(grid.rows, -grid.row_spacing_mm))
    return x_mm, y_mm[:, None], like.new_tensor(volume.heights_mm())[:, None, None]


def _unit(from_middle_mm: Tensor, count: int, spacing_mm: float) -> Tensor:
    """On grid_sample's scale, where the detector's edges are at -1 and 1."""
    return from_middle_mm * (2 / (count * spacing_mm))


def _sampled(view: Tensor, column: Tensor, row: Tensor) -> Tensor:
    edge = 1 - 1 / len(view)
    points = torch.stack([column.expand_as(row), row.clamp(-edge, edge)], dim=-1)
    views = view.expand(len(row), 1, *view.shape)
    return functional.grid_sample(views, points, align_corners=False)[:, 0]
