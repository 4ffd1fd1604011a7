"""Score-CT (Song et al. 2022): predictor-corrector sampling with projection alone."""

from itertools import pairwise

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import (
    CorrectorStep,
    langevin_corrector,
    noise_levels,
    reverse_predictor,
)
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Share, Table


class ScoreCtSettings(Table):
    steps: PositiveInt = 2000
    sigma_max: PositiveFloat | None = None
    sigma_min: PositiveFloat = 0.01
    snr: PositiveFloat = 0.246
    corrector_step: CorrectorStep = "fixed"
    mixing: Share = 0.841
    cg_steps: PositiveInt = 1


@torch.no_grad()
def score_ct(problem: Problem, prior: Denoiser, settings: ScoreCtSettings, noise: Noise) -> Tensor:
    """The original mixes lines of a Fourier transform; the pseudo-inverse suits any operator."""
    sigmas = noise_levels(
        settings.sigma_max or prior.sigma_max, settings.sigma_min * prior.unit, settings.steps + 1
    )

    def mix(x: Tensor, sigma: float) -> Tensor:
        residual = problem.residual(x - sigma * noise.like(x))
        return x + settings.mixing * problem.correction(residual, sigma, settings.cg_steps)

    x = sigmas[0] * noise.like(problem.zeros())
    for sigma, next_sigma in problem.track(pairwise(sigmas), lambda: x):
        x = mix(x, sigma)
        z = noise.like(x)
        x = langevin_corrector(x, prior(x, sigma), sigma, z, settings.snr, settings.corrector_step)
        x = mix(x, sigma)
        x = reverse_predictor(x, prior(x, sigma), sigma, next_sigma, noise.like(x))
    return problem.settle(problem.project(prior(x, sigmas[-1]), sigmas[-1], settings.cg_steps))
