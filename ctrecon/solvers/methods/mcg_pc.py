"""The paper's sampler: predictor-corrector with the manifold constrained gradient."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.operators.linear import ratio
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.diffusion import (
    CorrectorStep,
    langevin_corrector,
    misfit_gradient,
    noise_levels,
    reverse_predictor,
)
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table

RELEASED_RELAXATION = (1.0, 0.6)
# A scan's views fix its coarse shapes, so sampling can start low. From `tune-samplers.toml`.
MCG_PC_ON_CT = {"steps": 250, "sigma_max": 0.6, "sigma_min": 0.025, "alpha": 0.3, "snr": 0.1}


class McgPcSettings(Table):
    """The paper's."""

    steps: PositiveInt = 2000
    sigma_max: PositiveFloat | None = None
    sigma_min: PositiveFloat = 0.01
    snr: PositiveFloat = 0.16
    corrector_step: CorrectorStep = "adaptive"
    alpha: NonNegativeFloat = 0.1
    gradient_at: Literal["denoised", "iterate"] = "denoised"
    consistency: Literal["paper", "released", "none"] = "paper"
    guide_corrector: bool = False
    cg_steps: PositiveInt = 6


@torch.no_grad()
def mcg_pc(problem: Problem, prior: Denoiser, settings: McgPcSettings, noise: Noise) -> Tensor:
    """Chung et al. 2022, on the VE-SDE: corrector, predictor, gradient, consistency.

    The released code takes the predictor first, and guides the corrector. Unlike it, this ends by
    denoising, so that no noise stays in the image.
    """
    operator, cg_steps, snr = problem.operator, settings.cg_steps, settings.snr
    sigmas = noise_levels(
        settings.sigma_max or prior.sigma_max, settings.sigma_min * prior.unit, settings.steps + 1
    )
    x = sigmas[0] * noise.like(problem.zeros())
    coverage = operator.T(operator(torch.ones_like(x)))
    released = settings.consistency == "released"
    # The paper's alpha / |r| times the gradient of |r|^2 is twice alpha times that of |r|.
    weight = (1 if released else 2) * settings.alpha * prior.unit

    def guided(
        x: Tensor, move: Callable[..., Tensor], sigma: float, level: float, relaxation: float
    ) -> Tensor:
        """`move` takes x from the noise level `sigma` to `level`."""
        with torch.set_grad_enabled(settings.alpha > 0):
            start = x.detach().requires_grad_()
            denoised = prior(start, sigma)
            x = move(start, denoised)
            blur = level * noise.like(x)
            estimate = denoised if settings.gradient_at == "denoised" else x - blur
        step = weight * misfit_gradient(problem, estimate, start)
        if released:
            unmeasured = step - problem.correction(operator(step), level, cg_steps)
            return x + relaxation * ratio(operator.T(problem.residual(x)), coverage) - unmeasured
        if settings.consistency == "none":
            return x - step
        return problem.project(x - step - blur, level, cg_steps) + blur

    relaxations = np.linspace(*RELEASED_RELAXATION, settings.steps).tolist()
    sweeps = zip(pairwise(sigmas), relaxations, strict=True)
    for (sigma, next_sigma), relaxation in problem.track(sweeps, lambda: x):
        correct = partial(langevin_corrector, problem, snr=snr, rule=settings.corrector_step)
        predict = partial(reverse_predictor, next_sigma=next_sigma)
        moves = [(correct, sigma), (predict, next_sigma)]
        for is_last, (move, level) in enumerate(moves[::-1] if released else moves):
            move = partial(move, sigma=sigma, z=noise.like(x))
            if is_last or settings.guide_corrector:
                x = guided(x, move, sigma, level, relaxation)
            else:
                x = move(x, prior(x, sigma))
    x = prior(x, sigmas[-1])
    if settings.consistency == "none":
        return x
    return problem.settle(problem.project(x, sigmas[-1], cg_steps))
