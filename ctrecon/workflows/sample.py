"""`ctrecon sample`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.io.files.outputs import claim
from ctrecon.io.images.photos import Photo, check_photo_fits, write_photo
from ctrecon.operators.photographic import Inpainting
from ctrecon.options.commands import SampleOptions
from ctrecon.options.declaring import takes
from ctrecon.priors.denoiser import Denoiser
from ctrecon.priors.loading import as_prior
from ctrecon.priors.tiles import Tiled
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.support.limits import MAX_MATRIX, check_count
from ctrecon.support.progress import advancing
from ctrecon.support.tables import suggestion

SAMPLERS = {"vp": ("score-sde", {}), "ve": ("mcg-pc", {"alpha": 0})}


@takes(SampleOptions)
def sample(options: SampleOptions) -> Path:
    """Draw images from a prior with no data. CT is shown from -1000 to 1000 HU."""
    out, size, samples = options.out, options.size, options.samples
    check_count(size, MAX_MATRIX, "pixels a side (--size)")
    check_count(samples, MAX_MATRIX // size, "samples of this size")
    check_photo_fits(Photo(np.zeros((1, 1, 1), np.uint8)), out)
    loaded = as_prior(options.prior or "bundled", options.prior_range, options.device)
    with claim(out, overwrite=options.overwrite):
        y = torch.zeros(samples, loaded.channels, size, size, device=choose_device(options.device))
        prior, advance = Tiled(loaded, loaded.tile), advancing(options.progress, 1)
        x = draw(prior, y, options.sde, options.steps, options.seed, advance)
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
