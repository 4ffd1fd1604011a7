"""DDRM (Kawar et al. 2022) for exact data, with eta_b = 1."""

import math

import torch
from pydantic import PositiveInt
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import project_at_level
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Share, Table


class DdrmSettings(Table):
    steps: PositiveInt = 20
    eta: Share = 0.85
    cg_steps: PositiveInt = 10


@torch.no_grad()
def ddrm(problem: Problem, prior: Denoiser, settings: DdrmSettings, noise: Noise) -> Tensor:
    """With no noise its update only asks whether a singular value is zero, which a projection
    answers without the decomposition."""
    if problem.variance is not None:
        raise InputError("ddrm needs exact data; use --ideal with no --photons, or another method")
    process = prior.vp
    schedule = process.schedule(settings.steps)
    x = process.start(noise.like(problem.zeros()))
    x = project_at_level(problem, x, schedule[0][0], noise.like(x), settings.cg_steps)
    for sigma, next_sigma in problem.track(schedule, lambda: x):
        denoised = prior(x, sigma)
        kept = math.sqrt(1 - settings.eta**2) * (x - denoised) / sigma
        x = denoised + next_sigma * (kept + settings.eta * noise.like(x))
        x = project_at_level(problem, x, next_sigma, noise.like(x), settings.cg_steps)
    return problem.settle(x)
