"""Joseph's projector in plain torch, for where neither Numba nor Triton serves.

Its tables reach the device once, and its points are worked out there, a few views at a time.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.grids import ImageGrid
from ctrecon.operators.rays import Crossings

BILINEAR, ZERO_PADDING = 0, 0
# How many interpolated values are held at once.
CHUNK_VALUES = 2**25


def sample(images: Tensor, points: Tensor) -> Tensor:
    return functional.grid_sample(images, points, align_corners=False)


def spread(values: Tensor, points: Tensor, like: Tensor) -> Tensor:
    """The adjoint of `sample`."""
    backward = torch.ops.aten.grid_sampler_2d_backward
    return backward(values, like, points, BILINEAR, ZERO_PADDING, False, [True, False])[0]


def unit(index: Tensor, count: int) -> Tensor:
    """On grid_sample's scale, where the edges are at -1 and 1."""
    return (2 * index + 1) / count - 1


def ray_table(grid: ImageGrid, rays: Crossings) -> np.ndarray:
    """(views, detectors, 5): x and y at line 0, their change from line to line, and its length."""
    zero, one, size = 0 * rays.first, 0 * rays.first + 1, np.array(grid.shape[::-1])
    first, step = (
        np.where(rays.is_flat[..., None], np.dstack([line, pixel]), np.dstack([pixel, line]))
        for pixel, line in ((rays.first, zero), (rays.slope, one))
    )
    meets = rays.start < rays.stop
    return np.dstack([(2 * first + 1) / size - 1, 2 * step / size, rays.step_mm * meets])


def chunks(table: Tensor, lines: int, slices: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """A few views, their points as (1, rays, lines, 2), and their steps as (views, detectors)."""
    line = torch.arange(lines, dtype=table.dtype, device=table.device)[:, None]
    count = max(1, CHUNK_VALUES // (table.shape[1] * lines * (slices + 2)))
    for start in range(0, len(table), count):
        views = slice(start, start + count)
        rays = table[views].flatten(0, 1)[None, :, None]
        yield views, torch.addcmul(rays[..., :2], rays[..., 2:4], line), table[views, :, 4]


def project(x: Tensor, table: Tensor) -> Tensor:
    y = x.new_empty(len(x), *table.shape[:2])
    for views, points, step_mm in chunks(table, max(x.shape[1:]), len(x)):
        y[:, views] = sample(x[None], points).sum(dim=-1).view(-1, *step_mm.shape) * step_mm
    return y


def back_project(y: Tensor, table: Tensor, shape: tuple[int, int]) -> Tensor:
    x = y.new_zeros(1, len(y), *shape)
    for views, points, step_mm in chunks(table, max(shape), len(y)):
        values = (y[:, views] * step_mm).flatten(1)[None, :, :, None]
        x += spread(values.expand(-1, -1, -1, max(shape)), points, x)
    return x[0]
