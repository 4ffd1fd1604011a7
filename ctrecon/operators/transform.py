"""The Radon transform, apart from the projector that computes it."""

import copy
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry, check_source_outside
from ctrecon.grids import ImageGrid, centred_mm
from ctrecon.operators import filters
from ctrecon.operators.linear import Map, Operator, batched, ratio
from ctrecon.operators.rays import lines_about
from ctrecon.support.arrays import Array
from ctrecon.support.tables import suggestion

# How many interpolation points are held at once.
CHUNK_POINTS = 2**21
# Interpolation passes little near the Nyquist frequency; inverting all of that loss is unstable.
SMALLEST_GAIN = 0.15


def untraced(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Keeps `torch.compile` out of Numba, where it fails, without importing it, which is slow."""

    @wraps(method)
    def call(*arguments: Any) -> Tensor:
        may_trace = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(method) if may_trace else method)(*arguments)

    return call


class Radon(Operator):
    """Line integrals in millimetres, on the device and in the precision of its input."""

    backend = "torch"

    def __init__(self, grid: ImageGrid, geometry: ScanGeometry) -> None:
        if geometry.fan:
            check_source_outside(grid, geometry.fan)
        self.grid, self.geometry = grid, geometry
        self.image_shape, self.measurement_shape = grid.shape, geometry.shape
        self._cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Tables of rays are large and ASTRA's handles belong to one process: both are rebuilt.
        return self.__dict__ | {"_cache": {}}

    def at_angles(self, angles_rad: tuple[float, ...]) -> Self:
        """The same projector, with each view turned to another angle."""
        turned = copy.copy(self)
        turned.geometry = replace(self.geometry, angles_rad=angles_rad)
        return turned

    def on_plane(self, grid: ImageGrid) -> "Radon":
        """The same rays through other pixels."""
        return type(self)(grid, self.geometry)

    def constant(self, make: Any, like: Tensor, *arguments: object) -> Tensor:
        """The array that `make` returns, kept with the device and type of `like`."""
        key = make.__name__, arguments, like.device, like.dtype
        if key not in self._cache:
            self._cache[key] = torch.as_tensor(
                make(*arguments), dtype=like.dtype, device=like.device
            )
        return self._cache[key]

    @staticmethod
    def _checked(batch: Tensor, shape: tuple[int, ...]) -> Tensor:
        """For a compiled kernel, which would read and write past the end of anything else."""
        if batch.shape[1:] != shape:
            raise InputError(f"expected a batch of {shape}, not {tuple(batch.shape)}")
        if batch.dtype not in (torch.float32, torch.float64):
            raise InputError(f"the projector takes float32 or float64, not {batch.dtype}")
        return batch

    def approximate_inverse(self, y: Tensor) -> Tensor:
        """Filtered back-projection through the adjoint: exact in scale for parallel beam only."""
        weighted = y * self.constant(self._ray_weights, y)
        return self._spread(filters.apply_filter(weighted, self.constant(self._ramp, y)))

    def fbp(self, y: Array, filter: filters.FilterName = "ramp") -> Array:
        """Filtered back-projection, with a ramp, shepp-logan, cosine, hamming or hann filter."""
        if filter not in filters.WINDOWS:
            raise InputError(f"unknown filter {filter!r}; {suggestion(filter, filters.WINDOWS)}")
        return batched(y, self.measurement_shape, lambda y: self._fbp(y, filter))

    @untraced
    def _fbp(self, y: Tensor, filter: filters.FilterName) -> Tensor:
        if "detector" not in self._cache:  # a baseline's training comes here at each step
            self._cache["detector"] = filters.filtering_detector(self.geometry)
        wide, margins = self._cache["detector"]
        weights = self.constant(self._ray_weights, y)
        response = self.constant(filters.ramp_response, y, wide, filter, self.grid.finest_mm)
        # On the processor, a slice at a time stays in the cache.
        weighted = (
            functional.pad(few * weights, margins) for few in y.split(1 if y.is_cpu else len(y))
        )
        return self.smear(
            torch.cat([filters.apply_filter(few, response) for few in weighted]), wide
        )

    def smear(self, filtered: Tensor, detector: ScanGeometry) -> Tensor:
        """Sum each pixel's interpolated detector values, weighted by distance for a fan.

        Unlike the adjoint, which visits rays, this leaves no moire when rays are far apart.
        """
        if filtered.is_cpu and not filtered.requires_grad:
            from ctrecon.operators.kernels.smearing import smear_slices

            return smear_slices(self._checked(filtered, detector.shape), self.grid, detector)
        grid, geometry, (x_mm, y_mm) = self.grid, detector, self.grid.center_mm
        x = self.constant(centred_mm, filtered, grid.columns, grid.column_spacing_mm) + x_mm
        y = self.constant(centred_mm, filtered, grid.rows, -grid.row_spacing_mm) + y_mm
        half_detector = geometry.detectors * geometry.detector_spacing_mm / 2
        views = max(1, CHUNK_POINTS // (grid.rows * grid.columns))
        angles = self.constant(self._angles, filtered)[:, None, None]
        image = filtered.new_zeros(len(filtered), *grid.shape)
        for angle, rows in zip(angles.split(views), filtered.split(views, dim=1), strict=True):
            position, weight = self._on_detector(x, y[:, None], angle)
            along = (position + geometry.center_offset_mm) / half_detector
            points = torch.stack([along, torch.zeros_like(along)], dim=-1)
            values = functional.grid_sample(
                rows.transpose(0, 1)[:, :, None], points, align_corners=False
            )
            image = image + (values if weight is None else values * weight[:, None]).sum(dim=0)
        return image

    def _on_detector(self, x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor | None]:
        """Where each pixel projects, in millimetres along the detector, and its FBP weight."""
        across = x * angle.cos() + y * angle.sin()
        if (fan := self.geometry.fan) is None:
            return across, None
        depth = fan.source_distance_mm + y * angle.cos() - x * angle.sin()
        if fan.curved:
            position = fan.source_to_detector_mm * torch.atan2(across, depth)
            return position, fan.source_distance_mm**2 / (across**2 + depth**2)
        return fan.source_to_detector_mm * across / depth, (fan.source_distance_mm / depth) ** 2

    def _spread(self, filtered: Tensor) -> Tensor:
        return self.T(filtered) * (self.geometry.ray_spacing_mm / self.grid.pixel_size_mm**2)

    def preconditioner(self, damping: Tensor) -> Map:
        """Scale each ray by its length, then undo the overlap of views with a flattened ramp."""
        gain = self.constant(self._ray_gains, damping)
        total = gain + damping
        scale = ratio(torch.ones_like(total), total).sqrt()
        share = ratio(damping * gain, total).sum(dim=(-2, -1), keepdim=True)
        damped = ratio(share, gain.sum(dim=(-2, -1), keepdim=True))
        response = 1 / ((1 - damped) * self.constant(self._spectrum, damping) + damped)
        return lambda residual: scale * filters.apply_filter(scale * residual, response)

    def _ray_gains(self) -> np.ndarray:
        """A A^T for one view and a smooth signal: it grows with a ray's length in the image."""
        angle, distance = lines_about(self.grid, self.geometry)
        height, width = self.grid.extent_mm
        cos, sin = np.abs(np.cos(angle)), np.abs(np.sin(angle))
        inside = (width * cos + height * sin) / 2 - np.abs(distance)
        longest = np.minimum(height / (cos + 1e-9), width / (sin + 1e-9))
        # The floor keeps rays that graze the image from being amplified.
        chord = np.clip(inside / (cos * sin + 1e-9), longest / 10, longest)
        chord[inside < -self.grid.pixel_size_mm] = 0
        return chord * self.grid.pixel_size_mm**2 / self.geometry.ray_spacing_mm

    def _spectrum(self) -> np.ndarray:
        """The spectrum of A A^T along the detector, relative to a lone view's at low frequency."""
        geometry, pixel = self.geometry, self.grid.pixel_size_mm
        length = filters.padded_length(geometry.detectors)
        frequency = np.fft.rfftfreq(length, geometry.ray_spacing_mm)
        extent = math.sqrt(math.prod(self.grid.extent_mm))
        views, arc_rad = self.crossing_views(), self._ray_weights().sum(axis=0).mean()
        overlap = views / arc_rad / np.hypot(frequency * extent, 1 / arc_rad)
        interpolation = np.sinc(np.minimum(0.9 * frequency * pixel, 1)) ** 4
        return np.hypot(1, overlap) * np.maximum(interpolation, SMALLEST_GAIN)

    def _ray_weights(self) -> np.ndarray:
        return filters.ray_weights(self.geometry)

    def _ramp(self) -> np.ndarray:
        return filters.ramp_response(self.geometry)

    def crossing_views(self) -> float:
        return self.geometry.views

    def _angles(self) -> np.ndarray:
        return np.array(self.geometry.angles_rad)
