"""The proximal step of isotropic total variation."""

from torch import Tensor


def shrink(image: Tensor, dual: Tensor, strength: float, steps: int) -> Tensor:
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
