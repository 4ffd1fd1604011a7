"""The kernel is used on a device only once it has matched plain torch there, on a small scan."""

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from ctrecon.geometry import ConeBeam, FanBeam, ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators import cone_sampling, sampling
from ctrecon.operators.cuda.projector import Projector
from ctrecon.operators.rays import bin_by_depth, trace
from ctrecon.support.notes import notes

# Steep and flat rays, some of which miss the volume, leave through its ends, or are not used.
VOLUME, BINS = VolumeGrid(ImageGrid(9, 7, 1.1, 1.3), 3, 1.7), 4
GEOMETRY = ScanGeometry((0.3, 1.4, 4.1), 11, 2.3, 0.6, FanBeam(30, 20), ConeBeam(5, 2.1, 0.4))
USED = np.arange(15).reshape(5, 3) != 7
TOLERANCE = 1e-4


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def suits_triton(batch: Tensor, *, cone: bool) -> bool:
    return batch.dtype == torch.float32 and triton_works(batch.device, cone=cone)


def triton_works(device: torch.device, *, cone: bool) -> bool:
    return device.type == "cuda" and has_triton() and not fault(device, cone)


@cache
def fault(device: torch.device, cone: bool) -> str:
    """Why the kernel cannot be trusted there, if it cannot."""
    try:
        found = _disagreement(device, cone)
    except torch.OutOfMemoryError:
        raise  # which says nothing of the kernel, and is not remembered
    except Exception as error:  # Triton needs a C compiler, a cache and a card that it knows
        found = str(error).strip().rpartition("\n")[2] or type(error).__name__
    if found:
        notes.warning("using a slower projector on %s, since Triton's failed: %s", device, found)
    return found


def _disagreement(device: torch.device, cone: bool) -> str:
    rays, random = trace(VOLUME.plane, GEOMETRY), np.random.default_rng(0)
    x = torch.from_numpy(random.random((2, *VOLUME.shape) if cone else VOLUME.shape, np.float32))
    project: Callable[[Tensor], Tensor]
    back_project: Callable[[Tensor], Tensor]
    if cone:
        tables = VOLUME, rays, bin_by_depth(VOLUME, GEOMETRY, rays, BINS), USED, BINS
        ours, plan = Projector.of_cone(*tables, x.to(device)), cone_sampling.Plan.of(*tables, x)
        project = partial(cone_sampling.project, plan=plan)
        back_project = partial(cone_sampling.back_project, plan=plan)
    else:
        ours = Projector.of_slices(VOLUME.plane, rays, x.to(device))
        table = x.new_tensor(sampling.ray_table(VOLUME.plane, rays))
        project = partial(sampling.project, table=table)
        back_project = partial(sampling.back_project, table=table, shape=VOLUME.plane.shape)
    y = project(x)
    for name, found, wanted in (
        ("projection", ours.forward(x.to(device)), y),
        ("adjoint", ours.adjoint((y - 3).to(device)), back_project(y - 3)),
    ):
        error = float((found.cpu() - wanted).abs().max() / wanted.abs().max())
        if not error <= TOLERANCE:
            return f"its {name} differs from plain torch's by {error:.2g} of the largest value"
    return ""
