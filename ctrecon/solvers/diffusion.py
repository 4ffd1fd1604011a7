"""Steps that the diffusion samplers share."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ctrecon.operators.linear import norm, ratio
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.problem import Problem

# However noisy the iterate, a denoised pixel is not much further than this from the truth.
LARGEST_SPREAD = 0.06

CorrectorStep = Literal["adaptive", "fixed"]


def noise_levels(largest: float, smallest: float, count: int) -> list[float]:
    """A geometric schedule."""
    return np.geomspace(largest, smallest, count).tolist()


def denoise_with_pullback(
    prior: Denoiser, x: Tensor, sigma: float
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """D(x, sigma), and the function v -> J^T v for its Jacobian J at x."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        denoised = prior(x, sigma)
    return denoised.detach(), lambda vector: torch.autograd.grad(denoised, x, vector)[0]


def misfit_gradient(problem: Problem, estimate: Tensor, x: Tensor) -> Tensor:
    """The gradient in x of |W (y - A estimate)|; zero if the estimate was made without autograd."""
    if not estimate.requires_grad:
        return torch.zeros_like(x)
    with torch.enable_grad():
        error = problem.operator.approximate_inverse(problem.as_batch(problem.residual(estimate)))
        misfit = norm(error.reshape(x.shape).flatten(0, 1)).sum()
    return torch.autograd.grad(misfit, x)[0]


def project_at_level(problem: Problem, x: Tensor, sigma: float, z: Tensor, steps: int) -> Tensor:
    """Project onto data that carry the same noise as x, so that x stays at its level."""
    return problem.project(x - sigma * z, sigma or LARGEST_SPREAD, steps) + sigma * z


def langevin_corrector(
    problem: Problem,
    x: Tensor,
    denoised: Tensor,
    sigma: float,
    z: Tensor,
    snr: float,
    rule: CorrectorStep,
) -> Tensor:
    """One step of Langevin dynamics. "adaptive" is the rule of Song et al. 2021.

    That rule can run away: a small prior takes surplus noise for anatomy, so the score shrinks and
    the step grows. "fixed" is the step that it gives for a score of pure noise.
    """
    score = (denoised - x) / sigma**2
    scale = sigma**2 if rule == "fixed" else ratio(problem.inner(z, z), problem.inner(score, score))
    step = 2 * snr**2 * scale
    return x + step * score + (2 * step) ** 0.5 * z


def reverse_predictor(
    x: Tensor, denoised: Tensor, sigma: float, next_sigma: float, z: Tensor
) -> Tensor:
    """One step of the reverse VE-SDE."""
    drop = sigma**2 - next_sigma**2
    return x + drop * (denoised - x) / sigma**2 + math.sqrt(drop) * z
