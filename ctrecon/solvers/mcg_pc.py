"""The paper's sampler: predictor-corrector with the manifold constrained gradient."""

from itertools import pairwise
from typing import Literal

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.operators.linear import norm, ratio
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import (
    denoise_with_pullback,
    langevin_corrector,
    noise_levels,
    reverse_predictor,
)
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.tables import Table

RELEASED_RELAXATION = (1.0, 0.6)


class McgPcSettings(Table):
    steps: PositiveInt = 2000
    sigma_max: PositiveFloat | None = None
    sigma_min: PositiveFloat = 0.01
    snr: PositiveFloat = 0.16
    alpha: NonNegativeFloat = 0.1
    consistency: Literal["paper", "released"] = "paper"
    cg_steps: PositiveInt = 6


@torch.no_grad()
def mcg_pc(problem: Problem, prior: Denoiser, settings: McgPcSettings, noise: Noise) -> Tensor:
    """Chung et al. 2022, for CT: corrector, predictor, gradient, consistency.

    Unlike the released code it ends by denoising, so that no noise stays in the image.
    """
    operator = problem.operator
    sigmas = noise_levels(
        settings.sigma_max or prior.sigma_max, settings.sigma_min * prior.unit, settings.steps + 1
    )
    x = sigmas[0] * noise.like(problem.zeros())
    coverage = operator.T(operator(torch.ones_like(x)))
    relaxations = torch.linspace(*RELEASED_RELAXATION, settings.steps, device="cpu").tolist()
    sweeps = zip(pairwise(sigmas), relaxations, strict=True)
    for (sigma, next_sigma), relaxation in problem.track(sweeps):
        x = langevin_corrector(x, prior(x, sigma), sigma, noise.like(x), settings.snr)
        denoised, gradient = manifold_gradient(problem, prior, x, sigma)
        # alpha / |r| times the gradient of |r|^2 is twice alpha times that of |r|.
        step = 2 * settings.alpha * prior.unit * gradient
        x = reverse_predictor(x, denoised, sigma, next_sigma, noise.like(x))
        if settings.consistency == "paper":
            x = x - step
            residual = problem.residual(x - next_sigma * noise.like(x))
            x = x + problem.correction(residual, next_sigma, settings.cg_steps)
        else:
            unmeasured = step - problem.correction(operator(step), next_sigma, settings.cg_steps)
            x = x + relaxation * ratio(operator.T(problem.residual(x)), coverage) - unmeasured
    last = sigmas[-1]
    return problem.settle(problem.project(prior(x, last), last, settings.cg_steps))


def manifold_gradient(
    problem: Problem, prior: Denoiser, x: Tensor, sigma: float
) -> tuple[Tensor, Tensor]:
    """D(x), and the gradient of |W (y - A D(x))| through the denoiser."""
    denoised, pullback = denoise_with_pullback(prior, x, sigma)
    with torch.enable_grad():
        estimate = denoised.detach().requires_grad_()
        misfit = norm(problem.operator.approximate_inverse(problem.residual(estimate))).sum()
    return denoised, pullback(torch.autograd.grad(misfit, estimate)[0])
