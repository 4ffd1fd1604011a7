"""Denoising an image that is too large for a network, or for memory, tile by tile."""

import math
from itertools import product

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctrecon.priors.denoiser import Denoiser, Wrapped

OVERLAP_SHARE = 1 / 8


class Tiled(Wrapped):
    """Blends overlapping tiles. A gradient recomputes each, so one tile's activations are held."""

    def __init__(self, prior: Denoiser, side: int) -> None:
        super().__init__(prior)
        self.side = side

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        if max(x.shape[-2:]) <= self.side:
            return self.prior.with_variance(x, sigma)
        denoised, shares = torch.zeros_like(x), torch.zeros_like(x)
        tiles = product(*(self._spans(length, x) for length in x.shape[-2:]))
        for (rows, down), (columns, across) in tiles:
            tile, weight = (..., rows, columns), down[:, None] * across
            part, share = checkpoint(self.prior.with_variance, x[tile], sigma, use_reentrant=False)
            denoised[tile] += weight * part
            shares[tile] += weight * share
        return denoised, shares.detach()

    def _spans(self, length: int, like: Tensor) -> list[tuple[slice, Tensor]]:
        """The tiles along one axis, with weights that fade at their ends and sum to one."""
        side = min(self.side, length)
        count = 1 + math.ceil((length - side) / (side * (1 - OVERLAP_SHARE)))
        starts = [index * (length - side) // max(count - 1, 1) for index in range(count)]
        spans = [slice(start, start + side) for start in starts]
        rising = torch.arange(1, side + 1, dtype=like.dtype, device=like.device)
        window, total = torch.minimum(rising, rising.flip(0)) ** 2, like.new_zeros(length)
        for span in spans:
            total[span] += window
        return [(span, window / total[span]) for span in spans]
