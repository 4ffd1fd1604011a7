"""Steps that the diffusion samplers share."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ctrecon.operators.linear import inner, ratio
from ctrecon.priors.denoiser import Denoiser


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


def langevin_corrector(x: Tensor, denoised: Tensor, sigma: float, z: Tensor, snr: float) -> Tensor:
    score = (denoised - x) / sigma**2
    step = 2 * snr**2 * ratio(inner(z, z), inner(score, score))
    return x + step * score + (2 * step).sqrt() * z


def reverse_predictor(
    x: Tensor, denoised: Tensor, sigma: float, next_sigma: float, z: Tensor
) -> Tensor:
    """One step of the reverse VE-SDE."""
    drop = sigma**2 - next_sigma**2
    return x + drop * (denoised - x) / sigma**2 + math.sqrt(drop) * z
