"""The paper's Algorithm 1, on the VP-SDE, and the two baselines that are its halves."""

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import misfit_gradient, project_at_level
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table


class ScoreSdeSettings(Table):
    steps: PositiveInt = 1000
    cg_steps: PositiveInt = 3


class DpsSettings(Table):
    steps: PositiveInt = 1000
    alpha: NonNegativeFloat = 1.0


class McgVpSettings(ScoreSdeSettings, DpsSettings):
    pass


def mcg_vp(problem: Problem, prior: Denoiser, settings: McgVpSettings, noise: Noise) -> Tensor:
    return _ancestral(problem, prior, noise, settings.steps, settings.alpha, settings.cg_steps)


def score_sde(
    problem: Problem, prior: Denoiser, settings: ScoreSdeSettings, noise: Noise
) -> Tensor:
    """Projection alone (Song et al. 2021)."""
    return _ancestral(problem, prior, noise, settings.steps, 0, settings.cg_steps)


def dps(problem: Problem, prior: Denoiser, settings: DpsSettings, noise: Noise) -> Tensor:
    """The gradient alone (Chung et al. 2023)."""
    return _ancestral(problem, prior, noise, settings.steps, settings.alpha, 0)


@torch.no_grad()
def _ancestral(
    problem: Problem, prior: Denoiser, noise: Noise, steps: int, alpha: float, cg_steps: int
) -> Tensor:
    """Unlike the printed algorithm, the gradient step keeps the ancestral noise, and the data are
    noised to the next level, so that the last step is clean."""
    process = prior.vp
    x = process.start(noise.like(problem.zeros()))
    for sigma, next_sigma in problem.track(process.schedule(steps), lambda: x):
        with torch.set_grad_enabled(alpha > 0):
            denoised, share = prior.with_variance(x.requires_grad_(alpha > 0), sigma)
        gradient = misfit_gradient(problem, denoised, x)
        x = process.step(x.detach(), denoised.detach(), share, (sigma, next_sigma), noise.like(x))
        # The step is stated for the VP variable, and for the gradient of |r|^2 over |r|.
        length = 2 * alpha * process.unit * process.stretch(sigma) * process.stretch(next_sigma)
        x = x - length * gradient
        if cg_steps:
            x = project_at_level(problem, x, next_sigma, noise.like(x), cg_steps)
    return problem.settle(x) if cg_steps else x
