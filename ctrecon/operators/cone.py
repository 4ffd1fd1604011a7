"""The cone-beam projector: Joseph's in the plane, and linear interpolation along z.

The rays of a detector column share one path in the plane. So each slice is first summed along that
path in bins of depth, and each row then takes from each bin the height at which it passes through.
The adjoint is the two steps transposed, and so is exact.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators import cone_sampling, filters
from ctrecon.operators.cuda.projector import Projector
from ctrecon.operators.cuda.trial import suits_triton
from ctrecon.operators.rays import Crossings, Depths, bin_by_depth, trace
from ctrecon.operators.transform import Radon, untraced

# Bins of depth: the fewest, and more for each slice that the steepest ray rises by. The error is
# then about 0.2 % of a patient's line integrals.
FEWEST_BINS, BINS_A_SLICE = 13, 0.7


def depth_bins(volume: VolumeGrid, geometry: ScanGeometry) -> int:
    assert geometry.fan is not None
    source, rows = geometry.heights_mm()
    slope = np.abs(rows[[0, -1]] - source).max() / geometry.fan.source_to_detector_mm
    rise = slope * volume.plane.diagonal_mm / volume.slice_spacing_mm
    return min(FEWEST_BINS + math.ceil(BINS_A_SLICE * rise), max(volume.plane.shape))


class ConeRadon(Radon):
    """From (slices, rows, columns) to (detector rows, views, detectors).

    Only the rays that are `used`, of (detector rows, views), see anything. Parts of one scan agree
    exactly if they are given the same number of `bins`.
    """

    is_volume = True

    def __init__(
        self,
        volume: VolumeGrid,
        geometry: ScanGeometry,
        used: np.ndarray | None = None,
        bins: int | None = None,
    ) -> None:
        super().__init__(volume.plane, geometry)
        assert geometry.cone is not None
        self.volume, self.bins = volume, bins or depth_bins(volume, geometry)
        self.used = np.full(
            (geometry.cone.rows, geometry.views), True if used is None else used, bool
        )
        self.image_shape = volume.shape
        self.measurement_shape = (geometry.cone.rows, *geometry.shape)

    def on_plane(self, grid: ImageGrid) -> Radon:
        return ConeRadon(replace(self.volume, plane=grid), self.geometry, self.used)

    @untraced
    def forward(self, x: Tensor) -> Tensor:
        if suits_triton(x, cone=True):
            return self._triton(x).forward(self._checked(x, self.image_shape))
        if not x.is_cpu:
            return cone_sampling.project(x, self._device_plan(x))
        from ctrecon.operators.kernels import cone

        return cone.project(self._checked(x, self.image_shape), self._host_plan(cone.Plan))

    @untraced
    def adjoint(self, y: Tensor) -> Tensor:
        if suits_triton(y, cone=True):
            return self._triton(y).adjoint(self._checked(y, self.measurement_shape))
        if not y.is_cpu:
            return cone_sampling.back_project(y, self._device_plan(y))
        from ctrecon.operators.kernels import cone

        y = self._checked(y, self.measurement_shape)
        return cone.back_project(y, self._host_plan(cone.Plan), self.image_shape)

    @untraced
    def _fbp(self, y: Tensor, filter: filters.FilterName) -> Tensor:
        """On the processor, wherever `y` is: no solver's loop calls it."""
        from ctrecon.operators import cone_fbp

        if y.requires_grad and torch.is_grad_enabled():
            raise InputError(
                "a cone's fbp has no gradient; detach its input, or use approximate_inverse"
            )
        method = cone_fbp.rebinned if self.geometry.is_helical else cone_fbp.fdk
        given = self._checked(y.detach().cpu(), self.measurement_shape)
        volumes = [method(lines, self.volume, self.geometry, filter) for lines in given]
        return (volumes[0][None] if len(y) == 1 else torch.stack(volumes)).to(y.device)

    def _host_plan(self, kind: Any) -> Any:
        if "plan" not in self._cache:
            self._cache["plan"] = kind.of(self.volume, *self._traced(), self.used, self.bins)
        return self._cache["plan"]

    def _device_plan(self, like: Tensor) -> cone_sampling.Plan:
        if (key := ("plan", like.device, like.dtype)) not in self._cache:
            tables = self.volume, *self._traced(), self.used, self.bins
            self._cache[key] = cone_sampling.Plan.of(*tables, like)
        return self._cache[key]

    def _triton(self, like: Tensor) -> Projector:
        if (key := ("triton", like.device)) not in self._cache:
            tables = self.volume, *self._traced(), self.used, self.bins
            self._cache[key] = Projector.of_cone(*tables, like)
        return self._cache[key]

    def _traced(self) -> tuple[Crossings, Depths]:
        rays = trace(self.grid, self.geometry)
        return rays, bin_by_depth(self.volume, self.geometry, rays, self.bins)

    def _spread(self, filtered: Tensor) -> Tensor:
        return super()._spread(filtered) / self._rows_a_slice * self._views_over_a_slices

    def _ray_gains(self) -> np.ndarray:
        return super()._ray_gains() * self.used[..., None] * self._rows_a_slice

    def crossing_views(self) -> float:
        return self.geometry.views / self._views_over_a_slices

    @property
    def closeness(self) -> tuple[float, ...]:
        return self.grid.pixel_size_mm / self.volume.slice_spacing_mm, 1, 1

    @property
    def _rows_a_slice(self) -> float:
        return self.volume.slice_spacing_mm / self.geometry.row_height_mm

    @cached_property
    def _views_over_a_slices(self) -> float:
        """A helix's slice is seen by a few of the views alone."""
        geometry = self.geometry
        turns = np.ptp(geometry.turned_rad) / math.tau
        return max(1.0, turns * abs(geometry.pitch)) if geometry.is_helical else 1.0
