"""Choosing the projector for a scan."""

from importlib.util import find_spec

import torch

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.operators.joseph import MirroredRadon, SampledRadon, SparseRadon, matrix_entries
from ctrecon.operators.transform import Radon
from ctrecon.support.notes import notes
from ctrecon.support.tables import suggestion

BACKENDS = ("auto", "torch", "astra")
# With its transpose, a matrix of this many entries takes 640 MB.
MAX_MATRIX_ENTRIES = 40e6


def has_astra() -> bool:
    return find_spec("astra") is not None


def radon(
    grid: ImageGrid,
    geometry: ScanGeometry,
    *,
    backend: str = "auto",
    device: torch.device | str = "cpu",
) -> Radon:
    """The Radon transform from `grid` to `geometry`, in the form that is fastest on `device`.

    "auto" takes the stored matrix where it fits, since that is the fastest and takes a batch in
    one call; otherwise ASTRA where it is installed and accurate; otherwise plain torch.
    """
    device = torch.device(device)
    if backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}; {suggestion(backend, BACKENDS)}")
    if backend == "astra" and not has_astra():
        raise InputError("ASTRA is not installed; run `pip install 'astra-toolbox>=2.5'`")
    fits = device.type in ("cpu", "cuda") and matrix_entries(grid, geometry) <= MAX_MATRIX_ENTRIES
    if backend == "astra" or (backend == "auto" and not fits and has_astra()):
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
    if not fits:
        return SampledRadon(grid, geometry)
    symmetric = geometry.fan is None and geometry.center_offset_mm == 0
    return MirroredRadon(grid, geometry) if symmetric else SparseRadon(grid, geometry)
