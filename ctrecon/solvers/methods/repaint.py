"""RePaint (Lugmayr et al. 2022): projection alone, with each step repeated."""

import math

import torch
from pydantic import PositiveInt
from torch import Tensor

from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import project_at_level
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table


class RepaintSettings(Table):
    steps: PositiveInt = 200
    repeats: PositiveInt = 10
    cg_steps: PositiveInt = 3


@torch.no_grad()
def repaint(problem: Problem, prior: Denoiser, settings: RepaintSettings, noise: Noise) -> Tensor:
    process = prior.vp
    x = process.start(noise.like(problem.zeros()))
    for sigma, next_sigma in problem.track(process.schedule(settings.steps), lambda: x):
        for repeat in range(settings.repeats):
            if repeat:
                x = x + math.sqrt(sigma**2 - next_sigma**2) * noise.like(x)
            x = process.step(x, *prior.with_variance(x, sigma), (sigma, next_sigma), noise.like(x))
            x = project_at_level(problem, x, next_sigma, noise.like(x), settings.cg_steps)
    return problem.settle(x)
