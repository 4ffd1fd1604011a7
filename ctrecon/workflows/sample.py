"""`ctrecon sample`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.io.files.outputs import claim
from ctrecon.io.images.photos import Photo, check_photo_fits, write_photo
from ctrecon.keywords import documented
from ctrecon.measurement.intake.options import PathLike
from ctrecon.operators.photographic import Inpainting
from ctrecon.priors.denoiser import Denoiser
from ctrecon.priors.loading import as_prior
from ctrecon.priors.prior import Prior
from ctrecon.priors.tiles import Tiled
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.support.limits import MAX_MATRIX, check_count
from ctrecon.support.progress import Progress, advancing
from ctrecon.support.tables import suggestion

SAMPLERS = {"vp": ("score-sde", {}), "ve": ("mcg-pc", {"alpha": 0})}


@documented()
def sample(
    *,
    out: PathLike,
    prior: PathLike | Prior | None = None,
    prior_range: tuple[float, float] | None = None,
    sde: str = "vp",
    steps: int = 1000,
    size: int = 128,
    samples: int = 4,
    seed: int = 0,
    device: str = "auto",
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Draw images from a prior with no data. CT is shown from -1000 to 1000 HU.

    out: A PNG, JPEG or TIFF, with the samples side by side.
    sde: vp (ancestral) or ve (predictor-corrector).
    steps: Noise levels.
    size: Pixels a side.
    samples: How many.
    """
    out = Path(out)
    check_count(size, MAX_MATRIX, "pixels a side (--size)")
    check_count(samples, MAX_MATRIX // size, "samples of this size")
    check_photo_fits(Photo(np.zeros((1, 1, 1), np.uint8)), out)
    loaded = as_prior(prior or "bundled", prior_range, device)
    with claim(out, overwrite=overwrite):
        y = torch.zeros(samples, loaded.channels, size, size, device=choose_device(device))
        x = draw(Tiled(loaded, loaded.tile), y, sde, steps, seed, advancing(progress, 1))
        row = torch.cat(list(x), dim=-1).clamp(0, 1).movedim(0, -1).cpu().numpy()
        write_photo(Photo((255 * row).round().astype(np.uint8)), out)
    return out


def draw(
    prior: Denoiser,
    like: torch.Tensor,
    sde: str,
    steps: int,
    seed: int = 0,
    advance: Callable[[float], None] = lambda share: None,
) -> torch.Tensor:
    """Unconditional sampling is inpainting with nothing known."""
    if sde not in SAMPLERS:
        raise InputError(f"unknown SDE {sde!r}; {suggestion(sde, SAMPLERS)}")
    method, settings = SAMPLERS[sde]
    solver = Solver.choose(method, settings={"steps": steps, **settings}, is_ct=False)
    operator = Inpainting(torch.ones_like(like[0, 0], dtype=torch.bool), like.shape[1])
    problem = Problem(torch.zeros_like(like)[:, None], operator, advance=advance)
    return solver(problem, prior, Noise(seed, 0, range(len(like))))[:, 0]
