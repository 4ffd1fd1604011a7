"""The algebraic reconstruction technique in its simultaneous form, SIRT."""

import torch
from pydantic import PositiveInt
from torch import Tensor

from ctrecon.operators.linear import ratio
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table


class ArtSettings(Table):
    steps: PositiveInt = 300
    nonnegative: bool = True


@torch.no_grad()
def art(problem: Problem, settings: ArtSettings) -> Tensor:
    """x += C A^T R (y - A x), for R and C the inverse row and column sums of A."""
    operator, x = problem.operator, problem.zeros()
    row_sums = operator(x.new_ones(operator.image_shape))
    column_sums = operator.T(torch.ones_like(row_sums))
    for _ in problem.track(range(settings.steps), lambda: x):
        x = x + ratio(operator.T(ratio(problem.residual(x), row_sums)), column_sums)
        if settings.nonnegative:
            x = x.clamp(min=0)
    return x
