"""The Radon transform by the ASTRA Toolbox, on CPU or CUDA tensors."""

import math
import os
import weakref
from collections.abc import Callable

import astra
import numpy as np
import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.joseph import JosephRadon
from ctrecon.operators.transform import Radon


def unsupported(grid: ImageGrid, geometry: ScanGeometry, device: torch.device) -> str | None:
    """What ASTRA cannot do about this scan, if anything."""
    if geometry.fan and geometry.fan.curved:
        return "a curved detector"
    if geometry.cone:
        if device.type != "cuda":
            return "a cone beam without CUDA"
    elif any(grid.center_mm):
        return "a field off the axis"
    elif not math.isclose(grid.row_spacing_mm, grid.column_spacing_mm, rel_tol=1e-6):
        return "pixels that are not square"
    if device.type != "cpu" and not (device.type == "cuda" and astra.use_cuda()):
        return f"the device {device}"
    return None


def refuse_unsupported(grid: ImageGrid, geometry: ScanGeometry, device: torch.device) -> None:
    if reason := unsupported(grid, geometry, device):
        raise InputError(f"ASTRA cannot handle {reason}; use --backend torch")


def has_sparse_rays(grid: ImageGrid | VolumeGrid, geometry: ScanGeometry) -> bool:
    """Whether neighbouring rays are more than a pixel apart, or a cone's rows more than a slice."""
    if isinstance(grid, VolumeGrid):
        has_sparse_rows = geometry.row_height_mm > 1.001 * grid.slice_spacing_mm
        return has_sparse_rows or has_sparse_rays(grid.plane, geometry)
    return geometry.ray_spacing_mm > 1.001 * grid.pixel_size_mm


def run(direct: Callable, projector: int, batch: Tensor, shape: tuple[int, ...]) -> Tensor:
    """One of ASTRA's direct calls, on each item of a batch."""
    source = batch.detach().float().contiguous()
    # ASTRA drops its CUDA calls' status: a failure only leaves the output as it was.
    result = source.new_full((len(batch), *shape), math.nan)
    _synchronize(batch.device)
    with torch.cuda.device_of(batch):
        for item, out in zip(source, result, strict=True):
            direct(projector, item, out=out)
    _synchronize(batch.device)
    if result.isnan().flatten(1).all(dim=1).any() and source.isfinite().all():
        raise InputError(
            f"ASTRA wrote no result on {batch.device}, as when its memory runs out; "
            "lower --size or --views, or use --backend torch"
        )
    return result.to(batch.dtype)


class AstraRadon(Radon):
    """`kernels` names ASTRA's projector and back-projector; by default the device decides."""

    backend = "astra"

    def __init__(
        self, grid: ImageGrid, geometry: ScanGeometry, kernels: tuple[str, str] | None = None
    ) -> None:
        super().__init__(grid, geometry)
        self.kernels = kernels

    def on_plane(self, grid: ImageGrid) -> Radon:
        return JosephRadon(grid, self.geometry)

    def forward(self, x: Tensor) -> Tensor:
        return self._run(astra.projector.direct_FP, 0, x, self.geometry.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._run(astra.projector.direct_BP, 1, y, self.grid.shape)

    def smear(self, filtered: Tensor, detector: ScanGeometry) -> Tensor:
        # ASTRA's back-projector lacks a fan's distance weights and skips pixels between rays.
        if detector.fan or detector != self.geometry or has_sparse_rays(self.grid, detector):
            return super().smear(filtered, detector)
        return self._spread(filtered)

    def _run(self, direct: Callable, side: int, batch: Tensor, shape: tuple[int, int]) -> Tensor:
        projector = self._projector(side, batch.device)
        return run(direct, projector, batch, shape) * self.grid.pixel_size_mm

    def _projector(self, side: int, device: torch.device) -> int:
        cpu_kernel = "line_fanflat" if self.geometry.fan else "linear"
        default = "cuda" if device.type == "cuda" else cpu_kernel
        kernel = self.kernels[side] if self.kernels else default
        key = kernel, device, os.getpid()
        if key not in self._cache:
            refuse_unsupported(self.grid, self.geometry, device)
            volume = astra.create_vol_geom(*self.grid.shape)
            options = {"GPUindex": device.index} if device.type == "cuda" else None
            self._cache[key] = astra.create_projector(kernel, self._rays(), volume, options)
            weakref.finalize(self, astra.projector.delete, self._cache[key])
        return self._cache[key]

    def _rays(self) -> dict:
        """The geometry as ASTRA's vectors, in pixels."""
        geometry, pixel = self.geometry, self.grid.pixel_size_mm
        angles = np.array(geometry.angles_rad)
        along = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        to_source = np.stack([np.sin(angles), -np.cos(angles)], axis=1)
        middle = -geometry.center_offset_mm * along
        kind, origin = "parallel_vec", to_source * pixel
        if fan := geometry.fan:
            kind, origin = "fanflat_vec", to_source * fan.source_distance_mm
            middle = middle - to_source * fan.detector_distance_mm
        vectors = np.hstack([origin, middle, along * geometry.detector_spacing_mm]) / pixel
        return astra.create_proj_geom(kind, geometry.detectors, vectors)


def _synchronize(device: torch.device) -> None:
    """ASTRA does not work on torch's CUDA stream."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
