"""The fast form of the manifold constrained gradient (Chung et al. 2022)."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import denoise_with_pullback, noise_levels
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.tables import Share, Table


class McgSettings(Table):
    steps: PositiveInt = 25
    sigma_max: PositiveFloat = 0.7
    sigma_min: PositiveFloat = 0.015
    noise_share: NonNegativeFloat = 0.7
    gradient_weight: NonNegativeFloat = 4.0
    momentum: Share = 0.0
    cg_steps: PositiveInt = 4
    largest_spread: PositiveFloat = 0.06
    spread_factor: PositiveFloat = 1.0
    neighbour_pull: NonNegativeFloat = 0.0


@torch.no_grad()
def mcg(problem: Problem, prior: Denoiser, settings: McgSettings, noise: Noise) -> Tensor:
    """Add noise, denoise, follow the gradient through the denoiser, and return to the data.

    The gradient is J^T A^+ (y - A D(x)): the paper's, with the true pseudo-inverse as its weight.
    Even few measurements fix the coarse shapes, so the schedule can start at a small sigma.
    """
    x = previous = problem.project(problem.zeros(), settings.sigma_max, 2 * settings.cg_steps)
    for sigma in problem.track(
        noise_levels(settings.sigma_max, settings.sigma_min, settings.steps)
    ):
        spread = min(sigma * settings.spread_factor, settings.largest_spread)
        noisy = (
            x + settings.momentum * (x - previous) + settings.noise_share * sigma * noise.like(x)
        )
        if settings.gradient_weight:
            denoised, pullback = denoise_with_pullback(prior, noisy, sigma)
            gradient = pullback(
                problem.correction(problem.residual(denoised), spread, settings.cg_steps)
            )
            denoised = denoised + settings.gradient_weight * gradient
        else:
            denoised = prior(noisy, sigma)
        if problem.coupling is not None and settings.neighbour_pull:
            denoised = _towards_neighbours(
                denoised, problem.coupling, settings.neighbour_pull * sigma
            )
        previous, x = x, problem.project(denoised.clamp(min=0), spread, settings.cg_steps)
    return problem.settle(x)


def _towards_neighbours(x: Tensor, coupling: Tensor, largest: float) -> Tensor:
    """One step on a Huber penalty across the batch: small differences shrink and edges stay."""
    flow = (x[1:] - x[:-1]).clamp(-largest, largest) * coupling.view(-1, *[1] * (x.ndim - 1)) / 4
    edge = torch.zeros_like(x[:1])
    return x + torch.cat([flow, edge]) - torch.cat([edge, flow])
