"""The cone-beam projector in plain torch, for where neither Numba nor Triton serves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrecon.grids import VolumeGrid
from ctrecon.operators.rays import Crossings, Depths
from ctrecon.operators.sampling import chunks, ray_table, sample, spread, unit


class _Part(NamedTuple):
    """A few views and the slices that they cross. Each of the `points` lies in one of `bins`.

    Sums are (views, detectors, bins, slices), and `heights` are each row's points in those.
    """

    views: slice
    slices: slice
    points: Tensor
    bins: Tensor
    heights: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Plan:
    """Tables on the device, but for the least and the greatest slice of each view: `reach`."""

    rays: Tensor
    views: Tensor
    used: Tensor
    reach: np.ndarray
    volume: VolumeGrid
    bins: int

    @staticmethod
    def of(
        volume: VolumeGrid,
        rays: Crossings,
        depths: Depths,
        used: np.ndarray,
        bins: int,
        like: Tensor,
    ) -> "Plan":
        of_rays = np.dstack([ray_table(volume.plane, rays), *depths[:3]])
        shares = depths.share + np.outer([0, bins - 1], depths.share_a_bin)
        rises = depths.rise + np.outer([0, len(used) - 1], depths.rise_a_row)
        ends = depths.source + shares[:, None] * rises
        reach = np.floor([ends.min(axis=(0, 1)), ends.max(axis=(0, 1)) + 2]).clip(0, volume.slices)
        tables = map(like.new_tensor, (of_rays, np.stack(depths[3:]), used))
        return Plan(next(tables), next(tables), next(tables), reach.astype(int), volume, bins)

    def parts(self) -> Iterator[_Part]:
        lines = max(self.volume.plane.shape)
        line, bin, row = (
            torch.arange(count, dtype=self.rays.dtype, device=self.rays.device)
            for count in (lines, self.bins, len(self.used))
        )
        for views, points, step_mm in chunks(self.rays, lines, np.diff(self.reach, axis=0).max()):
            low, high = self.reach[0, views].min(), self.reach[1, views].max()
            if low >= high:
                continue
            entry, lines_a_bin, length_mm = self.rays[views, :, 5:, None].unbind(2)
            share, share_a_bin, source, rise, rise_a_row = self.views[:, views, None, None]
            bins = ((line - entry) / lines_a_bin).nan_to_num_().clamp_(0, self.bins - 1).long()
            rise = rise + row[:, None] * rise_a_row
            z = unit(source - low + rise * (share + bin * share_a_bin), high - low)
            heights = torch.stack([z, unit(bin, self.bins).expand_as(z)], dim=-1)
            secants = (1 + (rise.mT * self.volume.slice_spacing_mm / length_mm) ** 2).sqrt()
            weights = secants * step_mm[..., None] * self.used.T[views, None]
            bins = bins[..., None].expand(-1, -1, -1, high - low)
            yield _Part(views, slice(low, high), points, bins, heights, weights)


def project(x: Tensor, plan: Plan) -> Tensor:
    y = x.new_zeros(len(x), len(plan.used), *plan.rays.shape[:2])
    for part in plan.parts():
        for volume, lines in zip(x[:, None, part.slices], y[:, :, part.views], strict=True):
            values = sample(volume, part.points)[0].permute(1, 2, 0)
            sums = _sums(part, plan).scatter_add_(2, part.bins, values.view(part.bins.shape))
            lines.copy_((sample(sums, part.heights).sum(dim=-1) * part.weights).permute(2, 0, 1))
    return y


def back_project(y: Tensor, plan: Plan) -> Tensor:
    x = y.new_zeros(len(y), *plan.volume.shape)
    for part in plan.parts():
        for volume, lines in zip(x[:, None, part.slices], y[:, :, part.views], strict=True):
            lines = (lines.permute(1, 2, 0) * part.weights)[..., None].expand(-1, -1, -1, plan.bins)
            sums = spread(lines, part.heights, _sums(part, plan))
            values = sums.gather(2, part.bins).flatten(0, 1).permute(2, 0, 1)
            volume += spread(values[None], part.points, volume)
    return x


def _sums(part: _Part, plan: Plan) -> Tensor:
    views, detectors, _, slices = part.bins.shape
    return part.points.new_zeros(views, detectors, plan.bins, slices)
