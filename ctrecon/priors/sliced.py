"""Applying a prior of slices to volumes."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctrecon.priors.denoiser import Wrapped

# A larger batch is no faster on a CPU, and a GPU has room for far more.
PIXELS_AT_ONCE = {"cpu": 2**18}
PIXELS_ON_A_GPU = 2**21


class SliceBySlice(Wrapped):
    """Takes (batch, slices, rows, columns)."""

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        denoised, share = self.prior.with_variance(x.flatten(0, 1), sigma)
        share = share.view(x.shape) if isinstance(share, Tensor) else share
        return denoised.unflatten(0, x.shape[:2]), share


class FewAtOnce(Wrapped):
    """A gradient recomputes each few slices, so that only their activations are held."""

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        size = max(1, PIXELS_AT_ONCE.get(x.device.type, PIXELS_ON_A_GPU) // x.shape[-2:].numel())
        denoise = self.prior.with_variance
        parts = [
            checkpoint(denoise, few, sigma, use_reentrant=False)
            if few.requires_grad and torch.is_grad_enabled()
            else denoise(few, sigma)
            for few in x.split(size)
        ]
        denoised, shares = zip(*parts, strict=True)
        return torch.cat(denoised), torch.cat(shares) if torch.is_tensor(shares[0]) else shares[0]
