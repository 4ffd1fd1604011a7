"""Least squares with total variation, by FISTA (Beck and Teboulle 2009)."""

import math
from typing import Literal, Self

import torch
from pydantic import PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from ctrecon.operators.linear import ratio
from ctrecon.operators.total_variation import shrink
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.tomobar import tomobar_fista
from ctrecon.support.tables import Table

POWER_STEPS = 10
# The power method approaches the largest eigenvalue from below.
LIPSCHITZ_MARGIN = 1.02
# CCPi starts each TV step afresh, so it needs more inner steps than we do.
COLD_INNER_STEPS = 20


class FistaTvSettings(Table):
    steps: PositiveInt = 300
    strength: PositiveFloat = 1e-4
    inner_steps: PositiveInt = 2
    weighted: bool = False
    engine: Literal["torch", "tomobar"] = "torch"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weighted and self.engine == "tomobar":
            raise ValueError("weighted needs engine=torch")
        return self


@torch.no_grad()
def fista_tv(problem: Problem, settings: FistaTvSettings) -> Tensor:
    """As in ToMoBAR, `strength` weighs TV against one gradient step, not against the data term.

    `weighted` counts each ray by the inverse of its deviation.
    """
    if settings.engine == "tomobar":
        given = "inner_steps" in settings.model_fields_set
        inner_steps = settings.inner_steps if given else COLD_INNER_STEPS
        return tomobar_fista(problem, settings.steps, settings.strength, inner_steps)
    operator = problem.operator
    weight = torch.ones_like(problem.y)
    if settings.weighted and problem.variance is not None:
        weight = problem.variance.rsqrt()

    def norm(x: Tensor) -> Tensor:
        return problem.inner(x, x).sqrt()

    probe = torch.ones_like(problem.zeros())
    for _ in range(POWER_STEPS):
        probe = operator.T(weight * operator(ratio(probe, norm(probe))))
    step = 1 / (LIPSCHITZ_MARGIN * norm(probe))

    x = ahead = problem.zeros()
    axes = operator.closeness
    dual, t = x.new_zeros(len(axes), *x.shape), 1.0
    for _ in problem.track(range(settings.steps), lambda: x):
        descended = torch.addcmul(ahead, step, operator.T(weight * problem.residual(ahead)))
        previous, x = x, shrink(descended, dual, settings.strength, settings.inner_steps, axes)
        t, previous_t = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
        ahead = torch.lerp(x, previous, (1 - previous_t) / t)
    return x
