"""The cone-beam projector: Joseph's in the plane, and linear interpolation along z.

The rays of a detector column share one path in the plane. So each slice is first summed along that
path in bins of depth, by one sparse matrix for all slices. Another then takes each bin to
the rows whose rays pass through it. The adjoint is the two transposed, and so is exact.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from ctrecon.geometry import ImageGrid, ScanGeometry, VolumeGrid, centred_mm
from ctrecon.operators import cone_fbp, filters
from ctrecon.operators.joseph import MAX_MATRIX_ENTRIES, matrix_entries, ray_matrix
from ctrecon.operators.transform import Radon

# Bins of depth: the fewest, and more for each slice that the steepest ray rises by. The error is
# then about 0.2 % of a patient's line integrals.
FEWEST_BINS, BINS_A_SLICE = 13, 0.7
# The views of a part hold so many sums at once, which stay in the processor's cache.
PART_VALUES = 2**22
MOST_PART_VIEWS = 8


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
        self.used = np.ones((geometry.cone.rows, geometry.views), bool) if used is None else used
        self.image_shape = volume.shape
        self.measurement_shape = (geometry.cone.rows, *geometry.shape)

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_zeros(len(x), *self.measurement_shape)
        for volume, lines in zip(x, y, strict=True):
            columns = _transposed(volume.flatten(1)[None])
            for part in self._parts(x):
                lines[:, part.views] = part.project(columns[:, part.slices].contiguous())
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), *self.image_shape)
        for volume, lines in zip(x, y, strict=True):
            columns = y.new_zeros(math.prod(self.grid.shape), self.volume.slices)
            for part in self._parts(y):
                columns[:, part.slices] += part.back_project(lines[:, part.views])
            volume.copy_(_transposed(columns[None]).view_as(volume))
        return x

    def _fbp(self, y: Tensor, filter: filters.FilterName) -> Tensor:
        method = cone_fbp.rebinned if self.geometry.is_helical else cone_fbp.fdk
        return torch.stack([method(lines, self.volume, self.geometry, filter) for lines in y])

    def _parts(self, like: Tensor) -> Iterator["_Part"] | list["_Part"]:
        """Kept if they fit. A dense scan's are made again at each call."""
        if matrix_entries(self.grid, self.geometry) > 2 * MAX_MATRIX_ENTRIES:
            return self._new_parts(like)
        if (key := ("parts", like.device, like.dtype)) not in self._cache:
            self._cache[key] = list(self._new_parts(like))
        return self._cache[key]

    def _new_parts(self, like: Tensor) -> Iterator["_Part"]:
        geometry = self.geometry
        a_view = geometry.detectors * self.bins * min(self.volume.slices, 2 * len(self.used))
        size = int(np.clip(PART_VALUES // a_view, 1, MOST_PART_VIEWS))
        for start in range(0, geometry.views, size):
            views = slice(start, start + size)
            if part := _Part.of(self, views, like):
                yield part

    def _spread(self, filtered: Tensor) -> Tensor:
        return super()._spread(filtered) / self._rows_a_slice * self._views_over_a_slices

    def _ray_gains(self) -> np.ndarray:
        return super()._ray_gains() * self.used[..., None] * self._rows_a_slice

    def _crossing_views(self) -> float:
        return self.geometry.views / self._views_over_a_slices

    @property
    def _rows_a_slice(self) -> float:
        return self.volume.slice_spacing_mm / self.geometry.row_height_mm

    @cached_property
    def _views_over_a_slices(self) -> float:
        """A helix's slice is seen by a few of the views alone."""
        geometry = self.geometry
        turns = np.ptp(geometry.turned_rad) / math.tau
        return max(1.0, turns * abs(geometry.pitch)) if geometry.is_helical else 1.0


@dataclass(frozen=True)
class _Part:
    """A few views, and the slices that they cross. `secants` are (views, rows, detectors)."""

    views: slice
    slices: slice
    in_plane: "_Gathering"
    along_z: "_Gathering"
    secants: Tensor

    @staticmethod
    def of(operator: ConeRadon, views: slice, like: Tensor) -> "_Part | None":
        volume, used = operator.volume, operator.used[:, views].T
        geometry = operator.geometry.with_views(range(operator.geometry.views)[views])
        in_plane, shares = _binned_by_depth(volume.plane, geometry, operator.bins, like.dtype)
        source, rows = geometry.heights_mm()
        rise = (rows - source).T[:, :, None]
        crossings = volume.index_at(source[:, None, None] + rise * shares[:, None])
        met = crossings[used]
        first = max(0, math.floor(met.min(initial=volume.slices)))
        stop = min(volume.slices, math.floor(met.max(initial=-2)) + 2)
        if first >= stop:
            return None
        secants = np.hypot(1, rise / geometry.lengths_mm()[1][:, None]) * used[..., None]
        along_z = _interpolation(crossings - first, stop - first).astype(in_plane.dtype)
        summing, spreading = (_Gathering(matrix, like.device) for matrix in (in_plane, along_z))
        return _Part(views, slice(first, stop), summing, spreading, like.new_tensor(secants))

    def project(self, columns: Tensor) -> Tensor:
        views, _, detectors = self.secants.shape
        sums = _transposed(self.in_plane(columns).view(views, detectors, -1))
        return (self.along_z(sums).view_as(self.secants) * self.secants).transpose(0, 1)

    def back_project(self, lines: Tensor) -> Tensor:
        views, _, detectors = self.secants.shape
        sums = self.along_z.T((lines.transpose(0, 1) * self.secants).reshape(-1, detectors))
        sums = _transposed(sums.view(views, -1, detectors))
        return self.in_plane.T(sums.view(-1, self.slices.stop - self.slices.start))


def _transposed(matrices: Tensor) -> Tensor:
    """Each in turn, one below another. As a shuffle of channels it is three times as fast."""
    count, rows, _ = matrices.shape
    channels = matrices.reshape(count, 1, 1, -1).permute(0, 3, 1, 2)
    return functional.channel_shuffle(channels, rows).reshape(-1, rows)


def _interpolation(crossings: np.ndarray, slices: int) -> sparse.csr_array:
    """From (views, bins, slices) to (views, rows), for crossings of (views, rows, bins)."""
    views, rows, bins = crossings.shape
    nearest = np.floor(crossings).astype(np.int32)[..., None] + np.arange(2, dtype=np.int32)
    weights = 1 - np.abs(crossings[..., None] - nearest)
    kept = (nearest >= 0) & (nearest < slices)
    columns = nearest + slices * np.arange(views * bins, dtype=np.int32).reshape(views, 1, bins, 1)
    starts = np.append(0, kept.sum(axis=(2, 3)).cumsum())
    shape = views * rows, views * bins * slices
    return sparse.csr_array((weights[kept], columns[kept], starts), shape=shape)


def _binned_by_depth(
    grid: ImageGrid, geometry: ScanGeometry, bins: int, dtype: torch.dtype
) -> tuple[sparse.csr_array, np.ndarray]:
    """Joseph's matrix with each ray split in `bins`, and their share of the way to the detector."""
    matrix = ray_matrix(grid, geometry, np.float64 if dtype == torch.float64 else np.float32)
    counts, normal = np.diff(matrix.indptr), geometry.lines()[0]
    to_axis, whole = geometry.lengths_mm()

    def each(of_rays: np.ndarray) -> np.ndarray:
        return np.repeat(of_rays.ravel().astype(np.float32), counts)

    x = np.tile(centred_mm(grid.columns, grid.column_spacing_mm), grid.rows).astype(np.float32)
    y = np.repeat(centred_mm(grid.rows, -grid.row_spacing_mm), grid.columns).astype(np.float32)
    share = each(to_axis / whole) + each(np.cos(normal) / whole) * y[matrix.indices]
    share -= each(np.sin(normal) / whole) * x[matrix.indices]
    middles = np.zeros((geometry.views, bins))
    number = np.repeat(np.arange(len(counts), dtype=np.int32) * bins, counts)
    for view, start in enumerate(range(0, len(counts), geometry.detectors)):
        entries = slice(*matrix.indptr[[start, start + geometry.detectors]])
        if len(own := share[entries]):
            width = (np.ptp(own) + 1e-6) / bins
            number[entries] += ((own - own.min()) / width).astype(np.int32).clip(max=bins - 1)
            middles[view] = own.min() + width * (np.arange(bins) + 0.5)
    shape = len(counts) * bins, matrix.shape[1]
    return sparse.csr_array((matrix.data, (number, matrix.indices)), shape=shape), middles


class _Gathering:
    """A sparse matrix for wide dense ones, where embedding_bag is many times as fast as `@`."""

    def __init__(self, matrix: sparse.csr_array, device: torch.device) -> None:
        self._shape, self._device = matrix.shape, device
        arrays = matrix.data, *(a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
        self._arrays = [torch.as_tensor(array, device=device) for array in arrays]

    def __call__(self, dense: Tensor) -> Tensor:
        weights, indices, starts = self._arrays
        return functional.embedding_bag(
            indices, dense, starts, mode="sum", per_sample_weights=weights, include_last_offset=True
        )

    @cached_property
    def T(self) -> "_Gathering":
        matrix = sparse.csr_array(tuple(a.cpu().numpy() for a in self._arrays), shape=self._shape)
        return _Gathering(matrix.T.tocsr(), self._device)
