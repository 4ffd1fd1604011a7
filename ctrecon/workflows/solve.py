"""The solvers on tensors, with any operator."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.operators.linear import Operator
from ctrecon.operators.transform import Radon
from ctrecon.priors.denoiser import Denoiser
from ctrecon.priors.loading import load_prior
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver


def solve(
    y: Tensor,
    operator: Operator,
    *,
    variance: Tensor | float | None = None,
    method: str = "mcg",
    preset: str = "default",
    settings: Mapping[str, Any] | None = None,
    prior: Denoiser | None = None,
    seed: int = 0,
) -> Tensor:
    """Find the batch of images x behind y = operator(x) + noise, where x = (HU + 1000) / 2000.

    `variance` is the noise's, or None if the data are exact.
    """
    if y.shape[1:] != operator.measurement_shape or not y.isfinite().all():
        raise InputError(
            f"y must be a finite batch of shape (n, *{operator.measurement_shape}); "
            f"its shape is {tuple(y.shape)}"
        )
    if variance is not None and not (torch.as_tensor(variance) >= 0).all():
        raise InputError("variance must not be negative or NaN")
    y = y if y.dtype == torch.float64 else y.float()
    solver = Solver.choose(method, preset, settings)
    if solver.uses_prior and prior is None:
        prior = load_prior(device=str(y.device))
    if isinstance(operator, Radon):
        solver = solver.suited(prior, cone=operator.is_volume)
    problem = Problem(y, operator, None if variance is None else torch.zeros_like(y) + variance)
    keys = range(len(problem.slices(problem.zeros())))
    noises = (Noise(seed, run, keys) for run in range(solver.runs))
    return torch.stack([solver(problem, prior, noise) for noise in noises]).mean(dim=0)
