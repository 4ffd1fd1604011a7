"""Joseph's projector in plain torch, as a stored sparse matrix or computed as it goes.

A ray crosses every row, or every column if it is nearer to horizontal, and is interpolated
linearly between the two pixels beside each crossing. This is ASTRA's `linear` kernel.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.operators.transform import CHUNK_POINTS, Radon

BILINEAR, ZERO_PADDING = 0, 0
# With its transpose, a matrix of this many entries takes 640 MB.
MAX_MATRIX_ENTRIES = 40e6


class Rays(NamedTuple):
    """Ray `number` crosses line k of pixels at pixel `first + slope * k`, each `step_mm` long."""

    number: np.ndarray
    first: np.ndarray
    slope: np.ndarray
    step_mm: np.ndarray
    along_columns: bool


def trace(grid: ImageGrid, geometry: ScanGeometry) -> Iterator[Rays]:
    """All rays that touch the image, in chunks that step along the same axis."""
    angle, distance = (values.ravel() for values in geometry.lines())
    # In pixels from the centre, a ray is per_column * column + per_row * row = distance.
    per_column = np.cos(angle) * grid.column_spacing_mm
    per_row = -np.sin(angle) * grid.row_spacing_mm
    horizontal = np.abs(per_row) > np.abs(per_column)
    for along_columns in (False, True):
        index = np.flatnonzero(horizontal == along_columns)
        lines, width = grid.shape[::-1] if along_columns else grid.shape
        stepped, solved = (per_column, per_row) if along_columns else (per_row, per_column)
        slope = -stepped[index] / solved[index]
        middle = distance[index] / solved[index]
        touching = np.flatnonzero(np.abs(middle) < (width + 1 + np.abs(slope) * (lines - 1)) / 2)
        first = middle + (width - 1) / 2 - slope * (lines - 1) / 2
        step_mm = grid.pixel_size_mm**2 / np.abs(solved[index])
        size = max(1, CHUNK_POINTS // lines)
        for start in range(0, len(touching), size):
            part = touching[start : start + size]
            yield Rays(index[part], first[part], slope[part], step_mm[part], along_columns)


class _Crossings(NamedTuple):
    """`Rays` on a device."""

    number: Tensor
    first: Tensor
    slope: Tensor
    step_mm: Tensor
    along_columns: bool

    def sums(self, values: Tensor, rises: Tensor) -> Tensor:
        """Along each ray, of `_tables`. The cost hardly grows with their batch."""
        lines, width, _ = values.shape
        line = torch.arange(lines, dtype=torch.int32, device=values.device)
        across = torch.addcmul(self.first[:, None] + 1, self.slope[:, None], line.to(values.dtype))
        left = across.clamp_(0, width - 1).int().add_(line * width)
        gather = partial(functional.embedding_bag, left, mode="sum")
        between = gather(rises.flatten(0, 1), per_sample_weights=across.frac_())
        return (gather(values.flatten(0, 1)) + between) * self.step_mm[:, None]

    def points(self, image: Tensor) -> Tensor:
        """As grid_sample takes them: (1, rays, lines, 2), from -1 to 1."""
        lines, width = image.shape[-2:]
        line = torch.arange(lines, dtype=image.dtype, device=image.device)
        first, slope = (2 * self.first + 1) / width - 1, 2 * self.slope / width
        across = torch.addcmul(first[:, None], slope[:, None], line)
        return torch.stack([across, ((2 * line + 1) / lines - 1).expand_as(across)], dim=-1)[None]


def _tables(images: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel and the rise to the next, as (lines, pixels with a zero at each end, batch)."""
    # embedding_bag is many times slower for a batch of one.
    padded = functional.pad(images.permute(1, 2, 0), (0, int(len(images) == 1), 1, 2)).contiguous()
    return padded[:, :-1].contiguous(), padded.diff(dim=1)


class SampledRadon(Radon):
    """Stores only four numbers a ray, so it suits any size, view count and device."""

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_zeros(len(x), self.geometry.views * self.geometry.detectors)
        for along_columns, chunks in groupby(self._chunks(x), lambda rays: rays.along_columns):
            tables = _tables(x.mT if along_columns else x)
            for rays in chunks:
                y[:, rays.number] = rays.sums(*tables).T[: len(x)]
        return y.unflatten(1, self.geometry.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        rows, columns = self.grid.shape
        oriented = y.new_zeros(1, len(y), rows, columns), y.new_zeros(1, len(y), columns, rows)
        for rays in self._chunks(y):
            image = oriented[rays.along_columns]
            values = y.flatten(1)[:, rays.number] * rays.step_mm
            spread = values[None, :, :, None].expand(-1, -1, -1, image.shape[-2])
            image += torch.ops.aten.grid_sampler_2d_backward(
                spread, image, rays.points(image), BILINEAR, ZERO_PADDING, False, [True, False]
            )[0]
        return (oriented[0] + oriented[1].mT)[0]

    def _chunks(self, like: Tensor) -> list[_Crossings]:
        key = "crossings", like.device, like.dtype
        if key not in self._cache:
            self._cache[key] = _crossings(self.grid, self.geometry, like)
        return self._cache[key]


def _crossings(grid: ImageGrid, geometry: ScanGeometry, like: Tensor) -> list[_Crossings]:
    """All chunks reach the device together, and are views of what arrives."""
    if not (chunks := list(trace(grid, geometry))):
        return []
    sizes = [len(rays.number) for rays in chunks]
    numbers = torch.as_tensor(np.concatenate([rays.number for rays in chunks]), device=like.device)
    lines = like.new_tensor(np.hstack([(rays.first, rays.slope, rays.step_mm) for rays in chunks]))
    parts = zip(chunks, numbers.split(sizes), lines.split(sizes, dim=1), strict=True)
    return [
        _Crossings(number, first, slope, step_mm, rays.along_columns)
        for rays, number, (first, slope, step_mm) in parts
    ]


class SparseRadon(Radon):
    """Stores the matrix and its transpose on first use: the fastest form for few views."""

    def forward(self, x: Tensor) -> Tensor:
        return _multiply(self._matrices(x)[0], x).unflatten(1, self.geometry.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return _multiply(self._matrices(y)[1], y).unflatten(1, self.grid.shape)

    def _matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        key = "matrices", like.device, like.dtype
        if key not in self._cache:
            dtype = np.float64 if like.dtype == torch.float64 else np.float32
            matrix = self._stored(ray_matrix(self.grid, self.geometry, dtype))
            self._cache[key] = _to_torch(matrix, like), _to_torch(matrix.T.tocsr(), like)
        return self._cache[key]

    def _stored(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix


class MirroredRadon(SparseRadon):
    """For a centred parallel beam, where turning the image by 180 degrees mirrors each view.

    Half the matrix then serves both halves of the image, and reading it is most of the cost.
    """

    def forward(self, x: Tensor) -> Tensor:
        pixels = x.flatten(1)
        half = (pixels.shape[1] + 1) // 2
        first, turned = (
            super().forward(torch.cat([pixels[:, :half], pixels[:, -half:].flip(1)])).chunk(2)
        )
        return first + turned.flip(-1)

    def adjoint(self, y: Tensor) -> Tensor:
        first, turned = _multiply(self._matrices(y)[1], torch.cat([y, y.flip(-1)])).chunk(2)
        if self._has_middle_pixel:
            first[:, -1] += turned[:, -1]
            turned = turned[:, :-1]
        return torch.cat([first, turned.flip(1)], dim=1).unflatten(1, self.grid.shape)

    @property
    def _has_middle_pixel(self) -> bool:
        return self.grid.rows * self.grid.columns % 2 == 1

    def _stored(self, matrix: sparse.csr_array) -> sparse.csr_array:
        half = matrix[:, : (matrix.shape[1] + 1) // 2]
        if self._has_middle_pixel:  # it belongs to both halves
            half.data[half.indices == half.shape[1] - 1] /= 2
        return half


def matrix_entries(grid: ImageGrid, geometry: ScanGeometry) -> float:
    """About how many entries the matrix has."""
    rays_per_pixel = grid.pixel_size_mm / geometry.ray_spacing_mm
    return 1.8 * grid.rows * grid.columns * geometry.views * rays_per_pixel


def _multiply(matrix: Tensor, batch: Tensor) -> Tensor:
    if len(batch) <= 2:  # transposing so thin a batch costs more than it saves
        return torch.stack([torch.mv(matrix, item.flatten()) for item in batch])
    return (matrix @ batch.flatten(1).T.contiguous()).T.contiguous()


def ray_matrix(grid: ImageGrid, geometry: ScanGeometry, dtype: type) -> sparse.csr_array:
    chunks = list(trace(grid, geometry))
    blocks = [_rows(rays, grid, dtype) for rays in chunks]
    # Rays that miss the image all take one empty row, put last.
    blocks.append(sparse.csr_array((1, grid.rows * grid.columns), dtype=dtype))
    stacked = sparse.vstack(blocks, format="csr")
    blocks.clear()
    row_of_ray = np.full(geometry.views * geometry.detectors, stacked.shape[0] - 1)
    if chunks:
        traced = np.concatenate([rays.number for rays in chunks])
        row_of_ray[traced] = np.arange(len(traced))
    matrix = stacked[row_of_ray]
    matrix.sort_indices()
    return matrix


def _rows(rays: Rays, grid: ImageGrid, dtype: type) -> sparse.csr_array:
    lines, width = grid.shape[::-1] if rays.along_columns else grid.shape
    line = np.arange(lines, dtype=np.int32)
    position = rays.first[:, None] + rays.slope[:, None] * line
    left = np.floor(position)
    right_share: np.ndarray = (position - left).astype(dtype)
    weight = np.stack([1 - right_share, right_share], axis=-1)
    weight *= rays.step_mm[:, None, None].astype(dtype)
    across = np.stack([left, left + 1], axis=-1, dtype=np.int32, casting="unsafe")
    kept = (across >= 0) & (across < width) & (weight > 0)
    row, column = (across, line[:, None]) if rays.along_columns else (line[:, None], across)
    starts = np.concatenate([[0], kept.sum(axis=(1, 2)).cumsum()]).astype(np.int32)
    return sparse.csr_array(
        (weight[kept], (row * grid.columns + column)[kept], starts),
        shape=(len(rays.number), grid.rows * grid.columns),
    )


def _to_torch(matrix: sparse.csr_array, like: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            torch.as_tensor(matrix.indptr, dtype=torch.int32),
            torch.as_tensor(matrix.indices, dtype=torch.int32),
            torch.as_tensor(matrix.data),
            matrix.shape,
            device=like.device,
            check_invariants=False,
        )
