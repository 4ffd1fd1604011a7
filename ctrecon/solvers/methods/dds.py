"""The decomposed diffusion sampler (Chung et al. 2024), which needs no backward pass."""

import math
from itertools import pairwise

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.operators.linear import ratio
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import LARGEST_SPREAD, noise_levels
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Share, Table


class DdsSettings(Table):
    steps: PositiveInt = 50
    sigma_max: PositiveFloat = 0.25
    sigma_min: PositiveFloat = 0.01
    eta: Share = 1.0
    cg_steps: PositiveInt = 5
    preconditioned: bool = True


@torch.no_grad()
def dds(problem: Problem, prior: Denoiser, settings: DdsSettings, noise: Noise) -> Tensor:
    """`preconditioned` takes MCG's consistency step in place of the paper's plain CG."""

    def fit(x: Tensor, sigma: float) -> Tensor:
        if settings.preconditioned:
            return problem.project(x, min(sigma, LARGEST_SPREAD), settings.cg_steps)
        return _least_squares(problem, x, settings.cg_steps)

    sigmas = noise_levels(settings.sigma_max, settings.sigma_min, settings.steps)
    x = fit(problem.start(), sigmas[0])
    x = x + sigmas[0] * noise.like(x)
    for sigma, next_sigma in problem.track(pairwise([*sigmas, 0.0]), lambda: x):
        denoised = prior(x, sigma)
        kept = math.sqrt(1 - settings.eta**2) * (x - denoised) / sigma
        x = fit(denoised, sigma) + next_sigma * (settings.eta * noise.like(x) + kept)
    return problem.settle(x)


def _least_squares(problem: Problem, x: Tensor, steps: int) -> Tensor:
    """Conjugate gradients on A^T A x = A^T y, from x."""
    operator, inner = problem.operator, problem.inner
    residual = direction = operator.T(problem.residual(x))
    for _ in range(steps):
        effect, energy = operator.T(operator(direction)), inner(residual, residual)
        length = ratio(energy, inner(direction, effect))
        x, residual = x + length * direction, residual - length * effect
        direction = residual + ratio(inner(residual, residual), energy) * direction
    return x
