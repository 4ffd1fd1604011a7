"""The fast form of the manifold constrained gradient (Chung et al. 2022)."""

from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor

from ctrecon.operators.linear import inner, ratio
from ctrecon.operators.transform import Radon
from ctrecon.priors.boosted import Boosted
from ctrecon.priors.denoiser import Denoiser, Hinted
from ctrecon.solvers.diffusion import LARGEST_SPREAD, denoise_with_pullback
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.schedule import McgSettings, Step, difficulty, steps_of

LONGEST_GRADIENT_STEP = 8.0
# Old requests fade, so that those which the prior cannot meet do not pile up.
CARRIED_SHARE = 0.97
# The rule's steps add noise, which the mean of the last few cancels.
STEPS_AN_AVERAGED_STEP = 6


@torch.no_grad()
def mcg(problem: Problem, prior: Denoiser, settings: McgSettings, noise: Noise) -> Tensor:
    learned = prior.schedules.values() if _is_as_in_training(problem, settings) else ()
    steps = steps_of(settings, learned, difficulty(problem) if learned else 1)
    averaged = 1 if learned else max(1, len(steps) // STEPS_AN_AVERAGED_STEP)
    last = islice(estimates(problem, prior, steps, settings, noise), len(steps) - averaged, None)
    return problem.settle(sum(last, problem.zeros()) / averaged)


def estimates(
    problem: Problem, prior: Denoiser, steps: Sequence[Step], settings: McgSettings, noise: Noise
) -> Iterator[Tensor]:
    """Add noise, denoise, follow the gradient through the denoiser, and return to the data.

    The gradient is J^T v, for v the change that the data ask for. An ideal denoiser's Jacobian J is
    symmetric, so D(x + v) is D(x) + J^T v to first order: carrying v into the next step's input
    follows the gradient with no backward pass. Training differentiates this very function.
    """
    is_hinted = prior.takes_hints and _is_as_in_training(problem, settings)
    x = previous = problem.project(problem.start(), steps[0].sigma, 3 * settings.cg_steps)
    carried = wanted = problem.zeros()
    draws = _opposite_pairs(x, noise)
    for number, step in problem.track(enumerate(steps), lambda: x):
        sigma, change = step.sigma, x - previous
        noisy = x + sigma * (step.noise_share * next(draws) + carried) + step.momentum * change
        denoiser = Hinted(prior, sigma * carried, wanted, change) if is_hinted else prior
        if number and settings.contrast_boost:
            denoiser = Boosted(denoiser, x, settings.contrast_boost)
        previous, x = x, _denoised(problem, denoiser, noisy, sigma, settings)
        # Noisy data must not be met in full, so what they have asked for already counts as given.
        given = 0 if problem.variance is None else sigma * carried
        wanted = problem.project(x - given, step.spread * sigma, settings.cg_steps) - x
        if settings.gradient == "carried":
            carried = CARRIED_SHARE * carried + step.gradient_weight / sigma * wanted
        yield (x := x + wanted)


def _is_as_in_training(problem: Problem, settings: McgSettings) -> bool:
    """Schedules and hints are learned on CT scans with the carried gradient, and suit no other."""
    return isinstance(problem.operator, Radon) and settings.gradient == "carried"


def _denoised(
    problem: Problem, prior: Denoiser, noisy: Tensor, sigma: float, settings: McgSettings
) -> Tensor:
    if settings.gradient == "backward":
        x = _denoise_and_descend(problem, prior, noisy, sigma, settings)
    else:
        x = prior(noisy, sigma)
    if problem.coupling is not None and settings.neighbour_pull:
        pull = settings.neighbour_pull * sigma
        x = _towards_neighbours(problem.slices(x), problem.coupling, pull).view(x.shape)
    return x.clamp(min=0)


def _opposite_pairs(like: Tensor, noise: Noise) -> Iterator[Tensor]:
    """Unit noise, whose traces then largely cancel."""
    while True:
        z = noise.like(like)
        # The denoiser would take coarse noise for anatomy, and keep it.
        z = z - _blurred(z)
        yield from (z, -z)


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


def _towards_neighbours(x: Tensor, coupling: Tensor, largest: Tensor | float) -> Tensor:
    """One step on a Huber penalty across the batch: small differences shrink and edges stay."""
    each = x.new_ones(len(x), 1, 1) * largest
    limit = (each[1:] + each[:-1]) / 2
    flow = (x[1:] - x[:-1]).clamp(-limit, limit) * coupling.view(-1, *[1] * (x.ndim - 1)) / 4
    edge = torch.zeros_like(x[:1])
    return x + torch.cat([flow, edge]) - torch.cat([edge, flow])
