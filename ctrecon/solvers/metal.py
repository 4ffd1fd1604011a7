"""Giving metal its true value, which a method that doubts its rays leaves a tenth too low."""

import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.operators.linear import Operator
from ctrecon.solvers.problem import Problem
from ctrecon.units import AIR_HU, HU_PER_UNIT, METAL_HU

# In solver units: how far a pixel of metal may be from its value.
SPREAD, STEPS = 1.5, 20


class _WeightedPart(Operator):
    """Sees only some pixels, and gives each ray in units of its deviation."""

    def __init__(self, whole: Operator, pixels: Tensor, weights: Tensor) -> None:
        self.whole, self.pixels, self.weights = whole, pixels, weights
        self.image_shape, self.measurement_shape = whole.image_shape, whole.measurement_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.weights * self.whole.forward(self.pixels * x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.pixels * self.whole.adjoint(self.weights * y)


@torch.no_grad()
def with_metal_refitted(problem: Problem, x: Tensor) -> Tensor:
    """Least squares on the metal and its rim alone, so that no streak returns to the tissue."""
    metal = x > (METAL_HU - AIR_HU) / HU_PER_UNIT
    if problem.variance is None or not metal.any():
        return x
    weights = problem.as_batch(problem.variance).rsqrt()
    with_rim = functional.max_pool2d(metal.to(x), 3, stride=1, padding=1)
    part = _WeightedPart(
        problem.operator, with_rim.view(-1, *problem.operator.image_shape), weights
    )
    residual = weights * problem.as_batch(problem.residual(x))
    change = part.correction(residual, torch.full_like(residual, SPREAD**-2), steps=STEPS)
    return x + change.view_as(x)
