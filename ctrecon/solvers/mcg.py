"""The fast form of the manifold constrained gradient (Chung et al. 2022)."""

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.operators.linear import inner, ratio
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import LARGEST_SPREAD, denoise_with_pullback, noise_levels
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.tables import Table

LONGEST_GRADIENT_STEP = 8.0


class McgSettings(Table):
    steps: PositiveInt = 28
    sigma_max: PositiveFloat = 0.25
    sigma_min: PositiveFloat = 0.007
    first_noise_share: NonNegativeFloat = 1.3
    last_noise_share: NonNegativeFloat = 0.7
    gradient_weight: NonNegativeFloat = 1.0
    cg_steps: PositiveInt = 3
    neighbour_pull: NonNegativeFloat = 0.3


@torch.no_grad()
def mcg(problem: Problem, prior: Denoiser, settings: McgSettings, noise: Noise) -> Tensor:
    """Add noise, denoise, follow the gradient through the denoiser, and return to the data.

    The gradient is J^T A^+ (y - A D(x)): the paper's, with the true pseudo-inverse as its weight.
    Even few measurements fix the coarse shapes, so the schedule can start at a small sigma.
    """
    sigmas = noise_levels(settings.sigma_max, settings.sigma_min, settings.steps)
    shares = np.linspace(settings.first_noise_share, settings.last_noise_share, settings.steps)
    x = z = problem.project(problem.start(), settings.sigma_max, 3 * settings.cg_steps)
    for step, sigma in problem.track(enumerate(sigmas)):
        # Every second step takes the opposite noise, which cancels much of the last one's trace.
        z = -z if step % 2 else noise.like(x)
        noisy, spread = x + float(shares[step]) * sigma * z, min(sigma, LARGEST_SPREAD)
        if settings.gradient_weight:
            x, pullback = denoise_with_pullback(prior, noisy, sigma)
            wanted = problem.correction(problem.residual(x), spread, settings.cg_steps)
            gradient = pullback(wanted)
            x = x + settings.gradient_weight * _step_length(wanted, gradient) * gradient
        else:
            x = prior(noisy, sigma)
        if problem.coupling is not None and settings.neighbour_pull:
            x = _towards_neighbours(x, problem.coupling, settings.neighbour_pull * sigma)
        x = problem.project(x.clamp(min=0), spread, settings.cg_steps)
    return problem.settle(x)


def _step_length(wanted: Tensor, gradient: Tensor) -> Tensor:
    """The length at which the gradient delivers the wanted change, so it cannot overshoot."""
    return ratio(inner(wanted, wanted), inner(wanted, gradient)).clamp(max=LONGEST_GRADIENT_STEP)


def _towards_neighbours(x: Tensor, coupling: Tensor, largest: float) -> Tensor:
    """One step on a Huber penalty across the batch: small differences shrink and edges stay."""
    flow = (x[1:] - x[:-1]).clamp(-largest, largest) * coupling.view(-1, *[1] * (x.ndim - 1)) / 4
    edge = torch.zeros_like(x[:1])
    return x + torch.cat([flow, edge]) - torch.cat([edge, flow])
