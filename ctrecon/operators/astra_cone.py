"""The cone-beam projector by the ASTRA Toolbox, which has one for CUDA alone."""

import os
import weakref

import astra
import numpy as np
import torch
from torch import Tensor

from ctrecon.geometry import ScanGeometry
from ctrecon.grids import VolumeGrid
from ctrecon.operators.astra import refuse_unsupported, run
from ctrecon.operators.cone import ConeRadon


def cone_vectors(volume: VolumeGrid, geometry: ScanGeometry) -> np.ndarray:
    """Each view's source, detector middle, and steps to the next column and to the next row.

    They are in millimetres from the volume's middle. In three dimensions ASTRA's y grows with the
    row, where ours falls.
    """
    fan, cone, angles = geometry.fan, geometry.cone, geometry.table[:, 0]
    assert fan and cone
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros_like(angles)
    # Along the detector, along the central ray, and along z, as shifts are given.
    axes = np.array([[cos, sin, zero], [-sin, cos, zero], [zero, zero, zero + 1]])
    source, detector = geometry.shifts_mm
    middle = -geometry.center_offset_mm, fan.detector_distance_mm, -cone.row_offset_mm
    own = np.broadcast_arrays(
        source - np.array([0, fan.source_distance_mm, 0]),
        detector + middle,
        [geometry.detector_spacing_mm, 0, 0],
        [0, 0, cone.row_spacing_mm],
    )
    vectors = np.einsum("kva,axv->vkx", own, axes)
    vectors[:, :2] -= *volume.plane.center_mm, volume.center_mm
    return (vectors * [1, -1, 1]).reshape(-1, 12)


def geometries(volume: VolumeGrid, geometry: ScanGeometry) -> tuple[dict, dict]:
    """ASTRA's rays and its volume, in pixels."""
    assert geometry.cone
    plane, pixel = volume.plane, volume.plane.pixel_size_mm
    vectors = cone_vectors(volume, geometry) / pixel
    sides = np.array([*plane.extent_mm[::-1], volume.slices * volume.slice_spacing_mm]) / pixel
    window = np.outer(sides, [-0.5, 0.5]).ravel().tolist()
    return (
        astra.create_proj_geom("cone_vec", geometry.cone.rows, geometry.detectors, vectors),
        astra.create_vol_geom(*plane.shape, volume.slices, *window),
    )


class AstraConeRadon(ConeRadon):
    """It has no bins of depth, and its back-projector is only near to the adjoint."""

    backend = "astra"

    def forward(self, x: Tensor) -> Tensor:
        y = run(astra.projector3d.direct_FP, self._projector(x.device), x, self.measurement_shape)
        return y * self.constant(self._ray_scales, y)

    def adjoint(self, y: Tensor) -> Tensor:
        y = y * self.constant(self._ray_scales, y)
        return run(astra.projector3d.direct_BP, self._projector(y.device), y, self.image_shape)

    def _ray_scales(self) -> np.ndarray:
        return self.used[..., None] * self.grid.pixel_size_mm

    def _projector(self, device: torch.device) -> int:
        if (key := ("cuda3d", device, os.getpid())) not in self._cache:
            refuse_unsupported(self.grid, self.geometry, device)
            scan, options = geometries(self.volume, self.geometry), {"GPUindex": device.index}
            self._cache[key] = astra.create_projector("cuda3d", *scan, options)
            weakref.finalize(self, astra.projector3d.delete, self._cache[key])
        return self._cache[key]
