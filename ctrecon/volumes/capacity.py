"""How many slices a device solves at once, and whether the host can hold the work at all."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import torch

from ctrecon.calibration.rays import binning, joined_rows
from ctrecon.calibration.views import joined_views
from ctrecon.scan import Scan
from ctrecon.support.devices import free_bytes
from ctrecon.volumes.tiles import Tile

Result = TypeVar("Result")

# For each pixel or ray: a generous guess for the bundled prior. Larger networks learn their limit.
BYTES_A_VALUE = 2048
# A stopped run loses the batch that it was solving.
MAX_BATCH_SLICES = 128
# The least that any method was seen to take: for a ray or a voxel of a tile, and for each pixel of
# a slice in a prior. More would refuse work that fits.
RAY_BYTES, VOXEL_BYTES, PRIOR_BYTES = 40, 24, 200


def least_host_bytes(scan: Scan, tiles: list[Tile], *, has_prior: bool, keeps_all: bool) -> int:
    """`has_prior` if one runs on the CPU, and `keeps_all` if the result stays in memory."""
    pixels = math.prod(scan.grid.shape)
    rows = max(len(tile.rows) * len(tile.views) for tile in tiles)
    rays = (
        rows // joined_rows(scan) // joined_views(scan) * scan.geometry.detectors // binning(scan)
    )
    voxels = max(len(tile.slices) for tile in tiles) * pixels
    kept = 4 * len(scan) * pixels * keeps_all
    return RAY_BYTES * rays + VOXEL_BYTES * voxels + PRIOR_BYTES * pixels * has_prior + kept


@dataclass
class Capacity:
    """A guess from the free memory, halved whenever it proves too large. On a CPU it is one."""

    device: torch.device
    limit: int = MAX_BATCH_SLICES
    _granted: int = field(default=1, init=False)

    def slices(self, values_a_slice: int) -> int:
        fitting = free_bytes(self.device) // (BYTES_A_VALUE * values_a_slice)
        self._granted = max(1, min(fitting, self.limit))
        return self._granted

    def fitted(self, attempt: Callable[[], Result]) -> Result:
        """Repeat `attempt`, which sizes its batch by `slices`, until the memory is enough."""
        while True:
            try:
                return attempt()
            except torch.OutOfMemoryError:
                if self._granted == 1:
                    raise
                self.limit = self._granted = self._granted // 2
