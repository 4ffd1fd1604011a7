"""Choosing the projector for a scan."""

from importlib.util import find_spec

import torch

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry, VolumeGrid
from ctrecon.operators.cone import ConeRadon
from ctrecon.operators.joseph import JosephRadon
from ctrecon.operators.transform import Radon
from ctrecon.support.notes import notes
from ctrecon.support.tables import suggestion

BACKENDS = ("auto", "torch", "astra")
# ASTRA takes a slice at a time and makes the host wait, which only so much work repays.
DENSE_CROSSINGS = 3e7


def has_astra() -> bool:
    return find_spec("astra") is not None


def radon(
    grid: ImageGrid | VolumeGrid,
    geometry: ScanGeometry,
    *,
    backend: str = "auto",
    device: torch.device | str = "cpu",
) -> Radon:
    """The Radon transform from `grid` to `geometry`, in the form that is fastest on `device`.

    "auto" takes our own projector, which is compiled for the processor. For a dense scan on CUDA
    it takes ASTRA's, where that is installed and accurate.

    grid: The pixels. A geometry with a `cone` takes a `VolumeGrid`.
    geometry: The rays. A cone's give (detector rows, views, detectors).
    backend: auto, torch or astra.
    device: Where it will mostly run. It works on its input's device in any case.
    """
    device = torch.device(device)
    if not (isinstance(grid, ImageGrid | VolumeGrid) and isinstance(geometry, ScanGeometry)):
        raise InputError(
            "radon takes an ImageGrid and a ScanGeometry, as a Scan's grid and geometry"
        )
    if backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}; {suggestion(backend, BACKENDS)}")
    if isinstance(grid, VolumeGrid) != (geometry.cone is not None):
        raise InputError("a cone beam takes a VolumeGrid, and any other geometry an ImageGrid")
    if isinstance(grid, VolumeGrid):
        if backend == "astra":
            raise InputError("cone-beam and helical scans have no ASTRA backend; leave it out")
        return ConeRadon(grid, geometry)
    if backend == "astra" and not has_astra():
        raise InputError("ASTRA is not installed; run `pip install 'astra-toolbox>=2.5'`")
    is_dense = geometry.views * geometry.detectors * max(grid.shape) > DENSE_CROSSINGS
    suits_astra = backend == "auto" and device.type == "cuda" and is_dense and has_astra()
    if backend == "astra" or suits_astra:
        from ctrecon.operators.astra import AstraRadon, has_sparse_rays, unsupported

        reason = unsupported(grid, geometry, device)
        # ASTRA's CUDA back-projector visits pixels, so it is far from the adjoint between rays.
        unmatched = device.type == "cuda" and has_sparse_rays(grid, geometry)
        if backend == "astra" and reason:
            raise InputError(f"ASTRA cannot handle {reason}; use --backend torch")
        if backend == "astra" and unmatched:
            notes.warning(
                "ASTRA on CUDA makes iterative methods less accurate when rays are over a pixel "
                "apart, as here; use --backend torch"
            )
        if backend == "astra" or not (reason or unmatched):
            return AstraRadon(grid, geometry)
    return JosephRadon(grid, geometry)
