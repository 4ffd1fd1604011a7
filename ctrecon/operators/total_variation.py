"""The proximal step of isotropic total variation."""

from collections.abc import Sequence

from torch import Tensor


def shrink(
    image: Tensor, dual: Tensor, strength: float, steps: int, weights: Sequence[float] = (1, 1)
) -> Tensor:
    """argmin over x >= 0 of |x - image|^2 / 2 + strength TV(x), by projected ascent on `dual`.

    The differences along the last axes count by their `weights`, and `dual` has a field for each.
    It is updated in place, and changes little between calls, so a few steps are enough.
    """
    axes = list(zip(range(-len(weights), 0), weights, dual, strict=True))
    rate = 1 / (4 * sum(weight**2 for weight in weights))

    def primal() -> Tensor:
        x = image.clone()
        for axis, weight, field in axes:
            inner = x.shape[axis] - 1
            x.add_(field, alpha=weight)
            x.narrow(axis, 1, inner).sub_(field.narrow(axis, 0, inner), alpha=weight)
        return x.clamp_(min=0)

    for _ in range(steps):
        x = primal()
        for axis, weight, field in axes:
            field.narrow(axis, 0, x.shape[axis] - 1).add_(x.diff(dim=axis), alpha=rate * weight)
        energy = dual[0].square()
        for field in dual[1:]:
            energy.addcmul_(field, field)
        dual *= energy.clamp_(min=strength**2).rsqrt_().mul_(strength)
    return primal()
