"""The fast form of the manifold constrained gradient (Chung et al. 2022)."""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.operators.linear import inner, ratio
from ctrecon.priors.boosted import Boosted
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import LARGEST_SPREAD, denoise_with_pullback, noise_levels
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table

LONGEST_GRADIENT_STEP = 8.0
# Old requests fade, so that those which the prior cannot meet do not pile up.
CARRIED_SHARE = 0.97
STEPS_AN_AVERAGED_STEP = 6


class McgSettings(Table):
    steps: PositiveInt = 32
    sigma_max: PositiveFloat = 0.5
    sigma_min: PositiveFloat | None = None
    first_noise_share: NonNegativeFloat = 1.2
    last_noise_share: NonNegativeFloat = 0.6
    gradient: Literal["carried", "backward"] = "carried"
    # From 2 on, each step overshoots by more than the last.
    gradient_weight: Annotated[float, Field(ge=0, lt=2)] = 1.6
    momentum: Annotated[float, Field(ge=0, lt=1)] | None = None
    contrast_boost: Annotated[float, Field(ge=0, le=1)] = 0.4
    spread: PositiveFloat = 1.8
    cg_steps: PositiveInt = 3
    neighbour_pull: NonNegativeFloat = 0.3


@torch.no_grad()
def mcg(problem: Problem, prior: Denoiser, settings: McgSettings, noise: Noise) -> Tensor:
    """Add noise, denoise, follow the gradient through the denoiser, and return to the data.

    The gradient is J^T v, for v the change that the data ask for. An ideal denoiser's Jacobian J is
    symmetric, so D(x + v) is D(x) + J^T v to first order: carrying v into the next step's input
    follows the gradient with no backward pass.
    """
    steps, cg_steps = settings.steps, settings.cg_steps
    # A short schedule does better to end early and to hurry.
    sigmas = noise_levels(settings.sigma_max, settings.sigma_min or 0.007 + 0.2 / steps, steps)
    momentum = min(0.3, 3 / steps) if settings.momentum is None else settings.momentum
    averaged = max(1, steps // STEPS_AN_AVERAGED_STEP)

    x = previous = problem.project(problem.start(), settings.sigma_max, 3 * cg_steps)
    carried, mean = problem.zeros(), problem.zeros()
    perturbations = _perturbations(x, settings, noise)
    for step, sigma in problem.track(enumerate(sigmas)):
        noisy = x + sigma * (next(perturbations) + carried) + momentum * (x - previous) * (step > 1)
        previous = x
        denoiser = Boosted(prior, x, settings.contrast_boost) if step else prior
        if settings.gradient == "backward":
            x = _denoise_and_descend(problem, denoiser, noisy, sigma, settings)
        else:
            x = denoiser(noisy, sigma)
        if problem.coupling is not None and settings.neighbour_pull:
            pull = settings.neighbour_pull * sigma
            x = _towards_neighbours(problem.slices(x), problem.coupling, pull).view(x.shape)
        x = x.clamp(min=0)
        # Noisy data must not be met in full, so what they have asked for already counts as given.
        given = 0 if problem.variance is None else sigma * carried
        wanted = problem.project(x - given, settings.spread * sigma, cg_steps) - x
        x = x + wanted
        if settings.gradient == "carried":
            carried = CARRIED_SHARE * carried + settings.gradient_weight / sigma * wanted
        if step >= steps - averaged:
            mean += x / averaged
    return problem.settle(mean)


def _perturbations(x: Tensor, settings: McgSettings, noise: Noise) -> Iterator[Tensor]:
    """Each step's noise over sigma. It comes in opposite pairs, whose traces largely cancel."""
    z = x
    shares = np.linspace(settings.first_noise_share, settings.last_noise_share, settings.steps)
    for step, share in enumerate(shares.tolist()):
        if step % 2:
            z = -z
        else:
            z = noise.like(x)
            # The denoiser would take coarse noise for anatomy, and keep it.
            z = z - _blurred(z)
        yield share * z


def _blurred(x: Tensor) -> Tensor:
    for axis in 3 * list(range(1, x.ndim))[-2:]:
        x = (x.roll(-1, axis) + x + x.roll(1, axis)) / 3
    return x


def _denoise_and_descend(
    problem: Problem, prior: Denoiser, noisy: Tensor, sigma: float, settings: McgSettings
) -> Tensor:
    """Take the exact gradient, as far as it must go to deliver the wanted change."""
    x, pullback = denoise_with_pullback(prior, noisy, sigma)
    wanted = problem.correction(problem.residual(x), min(sigma, LARGEST_SPREAD), settings.cg_steps)
    gradient = pullback(wanted)
    length = ratio(inner(wanted, wanted), inner(wanted, gradient)).clamp(max=LONGEST_GRADIENT_STEP)
    return x + settings.gradient_weight * length * gradient


def _towards_neighbours(x: Tensor, coupling: Tensor, largest: float) -> Tensor:
    """One step on a Huber penalty across the batch: small differences shrink and edges stay."""
    flow = (x[1:] - x[:-1]).clamp(-largest, largest) * coupling.view(-1, *[1] * (x.ndim - 1)) / 4
    edge = torch.zeros_like(x[:1])
    return x + torch.cat([flow, edge]) - torch.cat([edge, flow])
