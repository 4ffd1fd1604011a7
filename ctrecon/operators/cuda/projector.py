"""The kernel's tables on the device, and its launches. Nothing here waits for the device."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.rays import Crossings, Depths

BLOCK = 128
# What the adjoint's largest possible sum is scaled to.
FULL_SCALE = 2.0**62


@dataclass(frozen=True)
class Projector:
    """For float32 batches. Slices have none of a cone's tables, and their `of_rays` stand in."""

    image_shape: tuple[int, ...]
    longest_step_mm: float
    of_rays: Tensor
    of_views: Tensor
    used: Tensor
    bins: int = 0
    slice_spacing_mm: float = 0.0

    @staticmethod
    def of_slices(grid: ImageGrid, rays: Crossings, like: Tensor) -> "Projector":
        table = like.new_tensor(np.dstack(rays)).contiguous()
        return Projector(grid.shape, float(rays.step_mm.max()), table, table, table)

    @staticmethod
    def of_cone(
        volume: VolumeGrid,
        rays: Crossings,
        depths: Depths,
        used: np.ndarray,
        bins: int,
        like: Tensor,
    ) -> "Projector":
        spacing_mm = float(volume.slice_spacing_mm)
        rise_mm = (np.abs(depths.rise) + len(used) * depths.rise_a_row).max() * spacing_mm
        longest = float(rays.step_mm.max()) * math.hypot(1, rise_mm / depths.length_mm.min())
        tables = np.dstack([*rays, *depths[:3]]), np.column_stack(depths[3:]), used
        of_rays, of_views, flags = (like.new_tensor(table).contiguous() for table in tables)
        return Projector(volume.shape, longest, of_rays, of_views, flags, bins, spacing_mm)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([*map(self._project, x)]) if self.bins else self._project(x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Sums are of integers, so that no bit depends on the order in which threads add."""
        most = torch.linalg.vector_norm(y, 1, tuple(range(1, y.ndim)), keepdim=True)
        most = (most * self.longest_step_mm).clamp(min=torch.finfo(y.dtype).tiny)
        y = (y / most * FULL_SCALE).contiguous()
        x = y.new_empty(len(y), *self.image_shape)
        for slices, lines in zip(x, y, strict=True) if self.bins else [(x, y)]:
            sums = y.new_zeros(*slices.shape[1:], len(slices), dtype=torch.int64)
            self._launch(sums, lines.clone(), adjoint=True)
            slices.copy_(sums.permute(2, 0, 1))
        return x.div_(FULL_SCALE).mul_(most)

    def _project(self, slices: Tensor) -> Tensor:
        y = slices.new_empty(len(self.used if self.bins else slices), *self.of_rays.shape[:2])
        image = slices.permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
        self._launch(image, y, adjoint=False)
        return y

    def _launch(self, image: Tensor, y: Tensor, *, adjoint: bool) -> None:
        """Both are fresh tensors: for one that is not aligned, Triton would build anew."""
        from ctrecon.operators.cuda.kernel import follow_rays

        tables = self.of_rays, self.of_views, self.used, self.slice_spacing_mm
        sizes = *image.shape, *y.shape, self.bins
        with torch.cuda.device_of(y):
            launch = follow_rays[(-(-y.numel() // BLOCK),)]
            launch(image, y, *tables, *sizes, CONE=self.bins > 0, ADJOINT=adjoint, BLOCK=BLOCK)
