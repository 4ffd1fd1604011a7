"""Showing stacks of slices to a denoiser of single ones."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctrecon.priors.denoiser import Denoiser, Wrapped
from ctrecon.priors.turned import Turned

# A larger batch is no faster on a CPU, and a GPU has room for far more.
PIXELS_AT_ONCE = {"cpu": 2**18}
PIXELS_ON_A_GPU = 2**21
# For more pixels than this, a gradient recomputes the activations rather than holding them.
MOST_HELD_PIXELS = 2**21


class SliceBySlice(Wrapped):
    """Takes (batch, z, y, x). `first` is each slice's first orientation, or that of all."""

    def __init__(self, prior: Denoiser, first: int | Sequence[int] = 0) -> None:
        super().__init__(Turned(_FewAtOnce(prior), first))

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        stacks = x.shape[:2]
        if isinstance(sigma, Tensor):
            sigma = sigma.expand(*stacks, 1, 1).flatten(0, 1)
        denoised, share = self.prior.with_variance(x.flatten(0, 1), sigma)
        share = share.unflatten(0, stacks) if isinstance(share, Tensor) else share
        return denoised.unflatten(0, stacks), share


class _FewAtOnce(Wrapped):
    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        pixels, denoise = x.shape[-2:].numel(), self.prior.with_variance
        size = max(1, PIXELS_AT_ONCE.get(x.device.type, PIXELS_ON_A_GPU) // pixels)
        if len(x) <= size:
            return denoise(x, sigma)
        needs_gradient = x.requires_grad and torch.is_grad_enabled()
        recomputes = needs_gradient and len(x) * pixels > MOST_HELD_PIXELS
        levels = sigma.split(size) if isinstance(sigma, Tensor) else [sigma] * len(x)
        parts = [
            checkpoint(denoise, *few, use_reentrant=False) if recomputes else denoise(*few)
            for few in zip(x.split(size), levels, strict=False)
        ]
        denoised, shares = zip(*parts, strict=True)
        return torch.cat(denoised), torch.cat(shares) if torch.is_tensor(shares[0]) else shares[0]
