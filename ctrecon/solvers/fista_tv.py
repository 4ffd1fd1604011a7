"""Least squares with total variation, by FISTA (Beck and Teboulle 2009)."""

import math

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.operators.linear import norm, ratio
from ctrecon.solvers.problem import Problem
from ctrecon.tables import Table

POWER_STEPS = 10
# The power method approaches the largest eigenvalue from below.
LIPSCHITZ_MARGIN = 1.02


class FistaTvSettings(Table):
    steps: PositiveInt = 300
    strength: PositiveFloat = 1e-4
    inner_steps: PositiveInt = 2
    weighted: bool = False


@torch.no_grad()
def fista_tv(problem: Problem, settings: FistaTvSettings) -> Tensor:
    """As in ToMoBAR, `strength` weighs TV against one gradient step, not against the data term.

    `weighted` counts each ray by the inverse of its deviation.
    """
    operator = problem.operator
    weight = torch.ones_like(problem.y)
    if settings.weighted and problem.variance is not None:
        weight = problem.variance.rsqrt()
    probe = torch.ones_like(problem.zeros())
    for _ in range(POWER_STEPS):
        probe = operator.T(weight * operator(ratio(probe, norm(probe))))
    step = 1 / (LIPSCHITZ_MARGIN * norm(probe))

    x = ahead = problem.zeros()
    dual, t = x.new_zeros(2, *x.shape), 1.0
    for _ in problem.track(range(settings.steps)):
        descended = torch.addcmul(ahead, step, operator.T(weight * problem.residual(ahead)))
        previous, x = x, _shrink(descended, dual, settings.strength, settings.inner_steps)
        t, previous_t = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
        ahead = torch.lerp(x, previous, (1 - previous_t) / t)
    return x


def _shrink(image: Tensor, dual: Tensor, strength: float, steps: int) -> Tensor:
    """argmin over x >= 0 of |x - image|^2 / 2 + strength TV(x), by projected ascent on `dual`.

    `dual` is updated in place. It changes little between calls, so a few steps are enough.
    """
    down, across = dual

    def primal() -> Tensor:
        x = image + down + across
        x[..., 1:, :] -= down[..., :-1, :]
        x[..., 1:] -= across[..., :-1]
        return x.clamp_(min=0)

    for _ in range(steps):
        x = primal()
        down[..., :-1, :].add_(x.diff(dim=-2), alpha=1 / 8)
        across[..., :-1].add_(x.diff(dim=-1), alpha=1 / 8)
        dual *= (down.square() + across.square()).clamp_(min=strength**2).rsqrt_().mul_(strength)
    return primal()
