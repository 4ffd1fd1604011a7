"""The generic linear operator, which is all that a solver knows of a measurement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.support.arrays import Array, as_given, as_tensor

Map = Callable[[Tensor], Tensor]
# Asking a GPU whether all is done makes the host wait. Steps past the end change nothing.
STEPS_BETWEEN_WAITS = 16


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each item of a batch, shaped to broadcast against it."""
    return (a * b).sum(dim=tuple(range(1, a.ndim)), keepdim=True)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=tuple(range(1, a.ndim)), keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where the denominator is not positive."""
    return torch.where(denominator > 0, numerator / denominator, 0)


class _Linear(torch.autograd.Function):
    """A linear map's gradient is its adjoint, so nothing needs to be stored."""

    @staticmethod
    def forward(context: Any, x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        context.maps = adjoint, apply
        return apply(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return _Linear.apply(gradient, *context.maps), None, None


class Operator(ABC):
    """A linear map from images to measurements.

    A subclass sets the two shapes and writes `forward` and `adjoint` for one leading batch axis.
    `A(x)` and `A.T(y)` then take any leading axes and are differentiable.
    """

    image_shape: tuple[int, ...]
    measurement_shape: tuple[int, ...]
    is_volume: bool = False
    """Whether an image's first axis counts slices, which a prior sees one by one, not colours."""

    @property
    def closeness(self) -> tuple[float, ...]:
        """Of neighbours along each axis of space, where those within a slice count as 1."""
        return (1, 1, 1) if self.is_volume else (1, 1)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    def __call__(self, x: Array) -> Array:
        """The measurements of images: a tensor for a tensor, and NumPy for NumPy."""
        return batched(x, self.image_shape, lambda x: _Linear.apply(x, self.forward, self.adjoint))

    def T(self, y: Array) -> Array:
        """The adjoint."""
        return batched(
            y, self.measurement_shape, lambda y: _Linear.apply(y, self.adjoint, self.forward)
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: from {self.image_shape} to {self.measurement_shape}>"

    def approximate_inverse(self, y: Tensor) -> Tensor:
        """A cheap, differentiable stand-in for the pseudo-inverse: the paper's weight W."""
        return self.T(y)

    def preconditioner(self, damping: Tensor) -> Map:
        """A symmetric, positive approximation of (A A^T + diag(damping))^-1."""
        return lambda residual: residual

    def correction(
        self, residual: Tensor, damping: Tensor, *, steps: int, target: Tensor | None = None
    ) -> Tensor:
        """The data-consistency step A^T (A A^T + diag(damping))^-1 residual, for a batch.

        With no damping it is the pseudo-inverse. It takes `steps` of preconditioned conjugate
        residuals, which unlike conjugate gradients cannot diverge when the back-projector is not
        quite the adjoint. An item stops early once its residual's norm is down to `target`.
        Override this where there is a closed form.
        """
        precondition = self.preconditioner(damping)
        search = precondition(residual)
        update = direction = residual.new_zeros(len(residual), *self.image_shape)
        effect = weighted = torch.zeros_like(residual)
        energy = inner(effect, weighted)
        period = 1 if residual.is_cpu else STEPS_BETWEEN_WAITS
        for step in range(steps):
            active = norm(residual) > (0 if target is None else target)
            if target is not None and step % period == 0 and not active.any():
                break
            back = self.adjoint(search)
            new_effect = torch.addcmul(self.forward(back), damping, search)
            overlap = -ratio(inner(new_effect, weighted), energy)
            direction = torch.addcmul(back, _like(overlap, back), direction)
            effect = torch.addcmul(new_effect, overlap, effect)
            weighted = precondition(effect)
            energy = inner(effect, weighted)
            length = active * ratio(inner(residual, weighted), energy)
            update = torch.addcmul(update, _like(length, back), direction)
            residual, search = residual - length * effect, search - length * weighted
        return update


def _like(per_item: Tensor, batch: Tensor) -> Tensor:
    return per_item.reshape(-1, *[1] * (batch.ndim - 1))


def batched(given: Array, shape: tuple[int, ...], apply: Map) -> Array:
    """Lets a function of tensors with one leading axis take any leading axes, and NumPy."""
    x = as_tensor(given)
    if x.shape[-len(shape) :] != shape:
        hint = "; it looks transposed" if x.shape[-len(shape) :] == shape[::-1] else ""
        raise InputError(f"expected a shape that ends in {shape}, not {tuple(x.shape)}{hint}")
    result = apply(x.reshape(-1, *shape))
    return as_given(result.reshape(*x.shape[: -len(shape)], *result.shape[1:]), given)
