"""Scans small enough for Triton's interpreter, and what any device must give for them."""

from dataclasses import replace

import numpy as np
import torch

from ctrecon import ConeBeam, FanBeam, ImageGrid, ScanGeometry, VolumeGrid, radon
from ctrecon.grids import Region

GRID, REGION = ImageGrid(10, 7, 1, 1.3), Region(6, 9, 1.2, 1, (2.5, -1.5))
PARALLEL = ScanGeometry((0, np.pi / 4, np.pi / 2, 2.1, 5.3), 9, 1.7, 0.4)
FAN = ScanGeometry((0.2, 1.3, 2.9, 4.4), 9, 2.9, -0.7, FanBeam(25, 15))
CLIMB = np.outer([-4, -1, 2, 7], [0, 0, 1])
SPOT = CLIMB + np.outer([0, 1, 0, 1], [0.5, -1, 0.3])
HELIX = replace(FAN, fan=FanBeam(25, 15, curved=True), cone=ConeBeam(4, 2, 0.3, SPOT, CLIMB))
# In Fortran's order, as a transposed array is.
USED = (np.arange(16).reshape(4, 4) % 5 != 1).T
# Each operator, and the size of its batch.
SCANS = {
    "parallel": (lambda: radon(GRID, PARALLEL), 1),
    "fan off the axis": (lambda: radon(REGION, FAN), 5),
    "cone": (lambda: radon(VolumeGrid(GRID, 1, 2), replace(FAN, cone=ConeBeam(3, 2))), 2),
    "helix off the axis": (lambda: radon(VolumeGrid(REGION, 6, 1.5, 0.8), HELIX, used=USED), 1),
}


def check_against_the_cpu(name, forward, adjoint):
    """Each is a function of the operator and a batch, which is strided and of unlike sizes."""
    (make, batch), generator = SCANS[name], torch.Generator().manual_seed(0)
    operator, sizes = make(), torch.logspace(-20, 10, batch)
    x, y = (
        torch.randn(*shape, batch, generator=generator).mul(sizes).movedim(-1, 0)
        for shape in (operator.image_shape, operator.measurement_shape)
    )
    there, back = forward(operator, x).double(), adjoint(operator, y).double()
    for found, wanted in (there, operator(x)), (back, operator.T(y)):
        for item, right in zip(found, wanted, strict=True):
            assert (item - right).abs().max() < 2e-5 * right.abs().max()
    for item in range(batch):
        gap = (there[item] * y[item]).sum() - (back[item] * x[item]).sum()
        assert gap.abs() < 1e-6 * there[item].norm() * y[item].double().norm()
