"""What every solver is given."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.operators.linear import Operator, norm

Step = TypeVar("Step")

# Exact data are met to this relative residual at the end.
FINAL_TOLERANCE = 1e-3
MAX_FINAL_STEPS = 200
# Noisy data may move the result by about this much, which lets the quietest rays converge.
FINAL_SPREAD, NOISY_FINAL_STEPS = 0.003, 9
NUDGE = 0.01


def _unwatched(_share: float) -> None:
    pass


@dataclass(frozen=True)
class Problem:
    """Find the batch x with y = operator(x) + noise of the given variance.

    `variance` is None for exact data. `coupling` says, from 0 to 1, how closely each slice
    resembles the next one. `advance` is told each share of the work as it is done. `guess` is where
    the samplers that start at little noise start from. `watch` sees the iterate after each step.
    """

    y: Tensor
    operator: Operator
    variance: Tensor | None = None
    coupling: Tensor | None = None
    advance: Callable[[float], None] = field(default=_unwatched, repr=False)
    guess: Tensor | None = None
    watch: Callable[[Tensor], object] | None = field(default=None, repr=False)

    def repeated(self, times: int) -> "Problem":
        """Copies of the batch, one after another, that are not coupled to each other."""
        if times == 1:
            return self
        y, variance, guess = self.y, self.variance, self.guess
        ties = None if self.coupling is None else functional.pad(self.coupling, (0, 1))
        return replace(
            self,
            y=torch.cat([y] * times),
            variance=None if variance is None else torch.cat([variance] * times),
            coupling=None if ties is None else ties.repeat(times)[:-1],
            guess=None if guess is None else torch.cat([guess] * times),
        )

    def slices(self, x: Tensor) -> Tensor:
        """The batch as one of slices, whether its items are those or volumes."""
        return x.flatten(0, 1) if self.operator.is_volume else x

    def zeros(self) -> Tensor:
        return self.y.new_zeros(len(self.y), *self.operator.image_shape)

    def start(self) -> Tensor:
        return self.zeros() if self.guess is None else self.guess

    def residual(self, x: Tensor) -> Tensor:
        return self.y - self.operator(x)

    def correction(self, residual: Tensor, spread: float, steps: int) -> Tensor:
        """The most likely change that explains `residual`, to pixels uncertain by `spread`."""
        damping = torch.zeros_like(self.y) if self.variance is None else self.variance / spread**2
        return self.operator.correction(residual, damping, steps=steps)

    def project(self, x: Tensor, spread: float, steps: int) -> Tensor:
        if torch.is_grad_enabled() and (x.requires_grad or torch.is_tensor(spread)):
            return _Projection.apply(x, spread, self, steps)
        return x + self.correction(self.residual(x), spread, steps)

    def settle(self, x: Tensor) -> Tensor:
        """Let the last projection converge. Noisy data are not to be met exactly."""
        if self.variance is not None:
            return self.project(x, FINAL_SPREAD, NOISY_FINAL_STEPS)
        return x + self.operator.correction(
            self.residual(x),
            torch.zeros_like(self.y),
            steps=MAX_FINAL_STEPS,
            target=FINAL_TOLERANCE * norm(self.y),
        )

    def track(self, steps: Iterable[Step], current: Callable[[], Tensor]) -> Iterator[Step]:
        listed = list(steps)
        for step in listed:
            yield step
            if self.watch:
                self.watch(current())
            self.advance(1 / len(listed))


class _Projection(torch.autograd.Function):
    """Its Jacobian is the same projection with no data, which is symmetric: no graph is stored.

    The spread's effect is a finite difference. A formula for the converged projection would take
    what a few iterations leave undone for a wish to raise the spread, even with exact data.
    """

    @staticmethod
    def forward(context: Any, x: Tensor, spread: float, problem: Problem, steps: int) -> Tensor:
        residual = problem.residual(x)
        change = problem.correction(residual, spread, steps)
        context.kept = residual, change, spread, problem, steps
        return x + change

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        residual, change, spread, problem, steps = context.kept
        back = gradient - problem.correction(problem.operator(gradient), spread, steps)
        if problem.variance is None or not context.needs_input_grad[1]:
            return back, None, None, None
        nudged = problem.correction(residual, (1 + NUDGE) * spread, steps)
        return back, (gradient * (nudged - change)).sum() / (NUDGE * spread), None, None
