"""The fast form of the manifold constrained gradient (Chung et al. 2022)."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ctrecon.operators.linear import ratio
from ctrecon.priors.denoiser import Denoiser, Hinted
from ctrecon.solvers.diffusion import LARGEST_SPREAD, denoise_with_pullback
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.schedule import McgSettings, Schedule, Step, schedule_for

LONGEST_GRADIENT_STEP = 8.0
# Old requests fade, so that those which the prior cannot meet do not pile up.
CARRIED_SHARE = 0.97
# Between neighbouring slices, for a prior that does not link them itself.
UNLINKED_PULL = 0.3


@torch.no_grad()
def mcg(problem: Problem, prior: Denoiser, settings: McgSettings, noise: Noise) -> Tensor:
    schedule = schedule_for(problem, prior, settings)
    found = estimates(problem, prior, schedule, settings, noise)
    last = islice(found, len(schedule.steps) - schedule.averaged, None)
    return problem.settle(sum(last, problem.zeros()) / schedule.averaged)


def estimates(
    problem: Problem, prior: Denoiser, schedule: Schedule, settings: McgSettings, noise: Noise
) -> Iterator[Tensor]:
    """Add noise, denoise, follow the gradient through the denoiser, and return to the data.

    The gradient is J^T v, for v the change that the data ask for. An ideal denoiser's Jacobian J is
    symmetric, so D(x + v) is D(x) + J^T v to first order: carrying v into the next step's input
    follows the gradient with no backward pass. Training differentiates this very function.
    """
    steps, cg_steps, is_hinted = schedule.steps, schedule.cg_steps, schedule.hints
    x = previous = problem.project(problem.start(), steps[0].sigma, 3 * cg_steps)
    carried = wanted = problem.zeros()
    draws, pull = _opposite_pairs(x, noise), settings.neighbour_pull
    if pull is None:
        pull = 0 if is_hinted and prior.links_slices else UNLINKED_PULL
    for step in problem.track(steps, lambda: x):
        sigma, change = step.sigma, x - previous
        noisy = x + sigma * (step.noise_share * next(draws) + carried) + step.momentum * change
        denoiser = Hinted(prior, sigma * carried, wanted, change) if is_hinted else prior
        if settings.gradient == "carried":
            denoised = denoiser(noisy, sigma)
        else:
            denoised = _denoise_and_descend(problem, denoiser, noisy, step, cg_steps)
        if problem.coupling is not None and pull:
            denoised = _towards_neighbours(denoised, problem.coupling, pull * sigma)
        previous, x = x, denoised.clamp(min=0)
        # Noisy data must not be met in full, so what they have asked for already counts as given.
        given = 0 if problem.variance is None else sigma * carried
        wanted = problem.project(x - given, step.spread * sigma, cg_steps) - x
        if settings.gradient == "carried":
            carried = CARRIED_SHARE * carried + step.gradient_weight / sigma * wanted
        yield (x := x + wanted)


def _opposite_pairs(like: Tensor, noise: Noise) -> Iterator[Tensor]:
    """Unit noise, whose traces then largely cancel."""
    while True:
        z = noise.like(like)
        # The denoiser would take coarse noise for anatomy, and keep it.
        z = z - _blurred(z)
        yield from (z, -z)


def _blurred(x: Tensor) -> Tensor:
    for axis in 3 * list(range(2, x.ndim))[-2:]:
        x = (x.roll(-1, axis) + x + x.roll(1, axis)) / 3
    return x


def _denoise_and_descend(
    problem: Problem, prior: Denoiser, noisy: Tensor, step: Step, cg_steps: int
) -> Tensor:
    """Take the exact gradient, as far as it must go to deliver the wanted change."""
    x, pullback = denoise_with_pullback(prior, noisy, step.sigma)
    wanted = problem.correction(problem.residual(x), min(step.sigma, LARGEST_SPREAD), cg_steps)
    gradient = pullback(wanted)
    length = ratio(problem.inner(wanted, wanted), problem.inner(wanted, gradient))
    return x + step.gradient_weight * length.clamp(max=LONGEST_GRADIENT_STEP) * gradient


def _towards_neighbours(x: Tensor, coupling: Tensor, largest: Tensor | float) -> Tensor:
    """One step on a Huber penalty along z: small differences shrink and edges stay."""
    each = x.new_ones(*x.shape[:2], 1, 1) * largest
    limit = (each[:, 1:] + each[:, :-1]) / 2
    flow = x.diff(dim=1).clamp(-limit, limit) * coupling[:, None, None] / 4
    edge = torch.zeros_like(x[:, :1])
    return x + torch.cat([flow, edge], dim=1) - torch.cat([edge, flow], dim=1)
