"""What every solver is given."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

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
    """Find x with y = operator(x) + noise of the given variance, which is None for exact data.

    x is always (batch, z, y, x), and a photograph is one slice with an axis of colours. An
    operator of volumes takes all z at once, and any other takes each slice by itself.

    `neighbours` describes the gaps along z, as `Denoiser.with_neighbours` has it. `advance` is told
    each share of the work as it is done. `guess` is where the samplers that start at little noise
    start from. `watch` sees the iterate after each step.
    """

    y: Tensor
    operator: Operator
    variance: Tensor | None = None
    neighbours: Tensor | None = None
    advance: Callable[[float], None] = field(default=_unwatched, repr=False)
    guess: Tensor | None = None
    watch: Callable[[Tensor], object] | None = field(default=None, repr=False)

    @staticmethod
    def of_batch(y: Tensor, operator: Operator, variance: Tensor | None = None) -> "Problem":
        """From a batch of the operator's own measurements, which have nothing in common."""
        if operator.is_volume:
            return Problem(y, operator, variance)
        return Problem(y[:, None], operator, None if variance is None else variance[:, None])

    @property
    def shape(self) -> tuple[int, ...]:
        """That of x."""
        return *self.y.shape[: -len(self.operator.measurement_shape)], *self.operator.image_shape

    @property
    def coupling(self) -> Tensor | None:
        """From 0 to 1, how closely each slice resembles the next one."""
        return None if self.neighbours is None else self.neighbours[:, 0]

    def repeated(self, times: int) -> "Problem":
        """With so many copies of its batch."""

        def copies(values: Tensor | None) -> Any:
            return values if values is None or times == 1 else torch.cat([values] * times)

        y, variance, guess = map(copies, (self.y, self.variance, self.guess))
        return replace(self, y=y, variance=variance, guess=guess)

    def as_batch(self, measurements: Tensor) -> Tensor:
        """With the one leading axis that the operator's own methods take."""
        return measurements.reshape(-1, *self.operator.measurement_shape)

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """Of each image that the operator takes by itself, shaped to broadcast against x."""
        return (a * b).sum(dim=tuple(range(-len(self.operator.image_shape), 0)), keepdim=True)

    def zeros(self) -> Tensor:
        return self.y.new_zeros(self.shape)

    def start(self) -> Tensor:
        return self.zeros() if self.guess is None else self.guess

    def residual(self, x: Tensor) -> Tensor:
        return self.y - self.operator(x)

    def correction(self, residual: Tensor, spread: float, steps: int) -> Tensor:
        """The most likely change that explains `residual`, to pixels uncertain by `spread`."""
        damping = torch.zeros_like(self.y) if self.variance is None else self.variance / spread**2
        change = self.operator.correction(*map(self.as_batch, (residual, damping)), steps=steps)
        return change.reshape(self.shape)

    def project(self, x: Tensor, spread: float, steps: int) -> Tensor:
        if torch.is_grad_enabled() and (x.requires_grad or torch.is_tensor(spread)):
            return _Projection.apply(x, spread, self, steps)
        return x + self.correction(self.residual(x), spread, steps)

    def settle(self, x: Tensor) -> Tensor:
        """Let the last projection converge. Noisy data are not to be met exactly."""
        if self.variance is not None:
            return self.project(x, FINAL_SPREAD, NOISY_FINAL_STEPS)
        y, residual = self.as_batch(self.y), self.as_batch(self.residual(x))
        change = self.operator.correction(
            residual, torch.zeros_like(y), steps=MAX_FINAL_STEPS, target=FINAL_TOLERANCE * norm(y)
        )
        return x + change.reshape(self.shape)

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
