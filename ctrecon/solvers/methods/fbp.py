"""Filtered back-projection."""

from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.operators.filters import FilterName
from ctrecon.operators.transform import Radon
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table


class FbpSettings(Table):
    filter: FilterName = "ramp"


def fbp(problem: Problem, settings: FbpSettings) -> Tensor:
    if not isinstance(problem.operator, Radon):
        raise InputError("fbp needs a Radon operator; choose an iterative method")
    image = problem.operator.fbp(problem.y, settings.filter)
    problem.advance(1)
    return image
