"""The dense scan of 180 views that the supervised baselines complete.

Their sinograms are (batch, 1, views, detectors), in units of the image's width, so that one fixed
scale serves every pixel size.
"""

from functools import cache

import torch
from torch import Tensor

from ctrecon.geometry import ScanGeometry, covering_geometry, even_angles_rad
from ctrecon.grids import ImageGrid
from ctrecon.operators.backends import radon
from ctrecon.operators.transform import Radon

DENSE_VIEWS = 180


def unit_scan(size: int, views: int) -> tuple[ImageGrid, ScanGeometry]:
    grid = ImageGrid(size, size, 1 / size, 1 / size)
    return grid, covering_geometry(grid, even_angles_rad(views))


@cache
def dense_radon(size: int, device: torch.device) -> Radon:
    return radon(*unit_scan(size, DENSE_VIEWS), backend="torch", device=device)


def flip_ends(sinogram: Tensor, count: int) -> Tensor:
    """Add `count` views at each end, by p(s, angle + 180 degrees) = p(-s, angle)."""
    turned = sinogram.flip(-1)
    return torch.cat([turned[..., -count:, :], sinogram, turned[..., :count, :]], dim=-2)


def interpolated(sparse: Tensor) -> Tensor:
    """The dense sinogram, linear between the measured views."""
    gap = DENSE_VIEWS // sparse.shape[-2]
    following = flip_ends(sparse, 1)[..., 2:, :]
    shares = torch.arange(gap, device=sparse.device, dtype=sparse.dtype)[:, None] / gap
    return torch.lerp(sparse[..., None, :], following[..., None, :], shares).flatten(-3, -2)


def pasted(sparse: Tensor, dense: Tensor | None = None) -> Tensor:
    """The measured views in their places, among those of `dense` or among zeros."""
    shape = (*sparse.shape[:-2], DENSE_VIEWS, sparse.shape[-1])
    result = sparse.new_zeros(shape) if dense is None else dense.clone()
    result[..., :: DENSE_VIEWS // sparse.shape[-2], :] = sparse
    return result


def measured(dense: Tensor, views: int) -> Tensor:
    return dense[..., :: DENSE_VIEWS // views, :]
