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

# From `tune-samplers.toml`.
SCORE_CT_ON_CT = {"steps": 400, "sigma_max": 0.7, "snr": 0.16, "mixing": 0.4}


class ScoreCtSettings(Table):
    """The MCG paper's."""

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
        z, rule = noise.like(x), settings.corrector_step
        x = langevin_corrector(problem, x, prior(x, sigma), sigma, z, settings.snr, rule)
        x = mix(x, sigma)
        x = reverse_predictor(x, prior(x, sigma), sigma, next_sigma, noise.like(x))
    return problem.settle(problem.project(prior(x, sigmas[-1]), sigmas[-1], settings.cg_steps))
