"""Choosing the projector for a scan."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.cone import ConeRadon
from ctrecon.operators.cuda.trial import triton_works
from ctrecon.operators.interleaved import InterleavedRadon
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
    used: np.ndarray | None = None,
    bins: int | None = None,
) -> Radon:
    """The Radon transform from `grid` to `geometry`, in the form that is fastest on `device`.

    "auto" takes our own projector, which is compiled for the processor and for CUDA. Where Triton
    is missing or fails, dense slices on CUDA take ASTRA's, if that is installed and accurate.

    grid: The pixels. A geometry with a `cone` takes a `VolumeGrid`.
    geometry: The rays. A cone's give (detector rows, views, detectors). With interleaved views,
        the operator takes a scan's slices in their order.
    backend: auto, torch or astra.
    device: Where it will mostly run. It works on its input's device in any case.
    used: Which of a cone's (detector rows, views) see anything. By default all do.
    bins: A cone's bins of depth. Parts of one scan agree exactly if given the same number.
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
    if isinstance(grid, ImageGrid) and not (used is None and bins is None):
        raise InputError("`used` and `bins` are for a cone beam; leave them out")
    if geometry.turns_rad:
        assert isinstance(grid, ImageGrid)
        return InterleavedRadon(grid, geometry, partial(radon, backend=backend, device=device))
    if backend == "astra":
        _check_astra(grid, geometry, device)
    if isinstance(grid, VolumeGrid):
        if backend == "astra":
            from ctrecon.operators.astra_cone import AstraConeRadon

            return AstraConeRadon(grid, geometry, used, bins)
        return ConeRadon(grid, geometry, used, bins)
    if backend == "astra" or (backend == "auto" and _suits_astra(grid, geometry, device)):
        from ctrecon.operators.astra import AstraRadon

        return AstraRadon(grid, geometry)
    return JosephRadon(grid, geometry)


def _check_astra(
    grid: ImageGrid | VolumeGrid, geometry: ScanGeometry, device: torch.device
) -> None:
    if not has_astra():
        raise InputError("ASTRA is not installed; run `pip install 'astra-toolbox>=2.5'`")
    from ctrecon.operators.astra import has_sparse_rays, refuse_unsupported

    refuse_unsupported(grid.plane if isinstance(grid, VolumeGrid) else grid, geometry, device)
    # ASTRA's CUDA back-projector visits pixels, so it is far from the adjoint between rays.
    if device.type == "cuda" and has_sparse_rays(grid, geometry):
        notes.warning(
            "ASTRA on CUDA makes iterative methods less accurate when rays are over a pixel "
            "apart, as here; use --backend torch"
        )


def _suits_astra(grid: ImageGrid, geometry: ScanGeometry, device: torch.device) -> bool:
    is_dense = geometry.views * geometry.detectors * max(grid.shape) > DENSE_CROSSINGS
    if device.type != "cuda" or not (is_dense and has_astra()) or triton_works(device, cone=False):
        return False
    from ctrecon.operators.astra import has_sparse_rays, unsupported

    return not (unsupported(grid, geometry, device) or has_sparse_rays(grid, geometry))
