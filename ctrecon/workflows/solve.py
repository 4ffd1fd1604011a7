"""The solvers on tensors, with any operator."""

import math
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.operators.linear import Operator
from ctrecon.operators.transform import Radon
from ctrecon.options.commands import SolveOptions
from ctrecon.options.declaring import takes
from ctrecon.priors.denoiser import Denoiser
from ctrecon.priors.loading import load_prior
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.support.arrays import Array, as_given, as_tensor


@takes(SolveOptions)
def solve(y: Array, operator: Operator, options: SolveOptions) -> Array:
    """Find the batch of images x behind y = operator(x) + noise, where x = (HU + 1000) / 2000.

    y: A batch of measurements. NumPy gives NumPy, and a tensor a tensor.
    operator: From `radon`, or an `Operator` of your own.
    """
    prior, callback = options.prior, options.callback
    if not isinstance(operator, Operator):
        raise InputError(f"the operator must be an Operator, and is a {type(operator).__name__}")
    if not (prior is None or isinstance(prior, Denoiser)):
        kind = type(prior).__name__
        raise InputError(f"the prior must be a Denoiser or come from load_prior, and is a {kind}")
    problem, steps = _problem(as_tensor(y), operator, options.variance), count()

    def as_asked(x: Tensor) -> Array:
        return as_given(x.reshape(len(x), *operator.image_shape), y)

    if callback:
        shown = callback
        problem = replace(problem, watch=lambda x: shown(next(steps), as_asked(x.detach().clone())))
    is_ct = isinstance(operator, Radon)
    solver = Solver.choose(options.method, options.preset, options.settings, is_ct=is_ct)
    if solver.uses_prior and prior is None:
        prior = load_prior(device=str(problem.y.device))
    keys = range(math.prod(problem.shape[:2]))
    noises = (Noise(options.seed, run, keys) for run in range(solver.runs))
    return as_asked(torch.stack([solver(problem, prior, noise) for noise in noises]).mean(dim=0))


def _problem(y: Tensor, operator: Operator, variance: Any) -> Problem:
    if not y.isfinite().all():
        raise InputError("y must be finite, and has NaN or infinite values")
    if y.shape[1:] != operator.measurement_shape:
        raise InputError(
            f"y must be a batch of shape (n, *{operator.measurement_shape}); "
            f"its shape is {tuple(y.shape)}"
        )
    if variance is None:
        return Problem.of_batch(y, operator)
    given = as_tensor(variance if isinstance(variance, Tensor) else np.asarray(variance)).to(y)
    if not (given >= 0).all():
        raise InputError("variance must not be negative or NaN")
    try:
        return Problem.of_batch(y, operator, given.expand_as(y).clone())
    except RuntimeError:
        shapes = f"{tuple(given.shape)}, which does not fit y's {tuple(y.shape)}"
        raise InputError(f"variance has the shape {shapes}") from None
