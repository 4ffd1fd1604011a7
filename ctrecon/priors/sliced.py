"""Showing stacks of slices to a denoiser: one by one, or in slabs if it links them."""

import math
from collections.abc import Sequence
from itertools import count, pairwise

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from ctrecon.priors.denoiser import Denoiser, Wrapped
from ctrecon.priors.turned import Turned

# A larger batch is no faster on a CPU, and a GPU has room for far more.
PIXELS_AT_ONCE = {"cpu": 2**18}
PIXELS_ON_A_GPU = 2**21
# For more pixels than this, a gradient recomputes the activations rather than holding them.
MOST_HELD_PIXELS = 2**21
# Linked slices go through the network so many at once. The cuts move on by three at each call.
SLAB, SLAB_SHIFT = 8, 3


class SliceBySlice(Wrapped):
    """Takes (batch, z, y, x). `first` is each slice's first orientation, or that of all.

    `neighbours` describes the gaps along z, as `Denoiser.with_neighbours` takes them.
    """

    def __init__(
        self, prior: Denoiser, first: int | Sequence[int] = 0, neighbours: Tensor | None = None
    ) -> None:
        inner = _FewAtOnce(prior)
        if neighbours is not None and _can_link(prior, neighbours):
            inner = _InSlabs(prior, neighbours)
        super().__init__(Turned(inner, first))
        self.links_slices = isinstance(inner, _InSlabs)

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
        if len(x) <= (size := _at_once(x)):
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


class _InSlabs(_FewAtOnce):
    """Cuts are counted from the start of each run of neighbours, so no batch changes them."""

    def __init__(self, prior: Denoiser, neighbours: Tensor) -> None:
        super().__init__(prior)
        self._gaps, self._calls = functional.pad(neighbours, (0, 0, 0, 1)), count()
        ends = [z + 1 for z, closeness in enumerate(self._gaps[:, 0].tolist()) if not closeness]
        self._runs = list(pairwise([0, *ends]))

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        if x.ndim < 4:  # with no hints
            return super().with_variance(x, sigma)
        depth, own = len(self._gaps), self._cuts(next(self._calls) * SLAB_SHIFT % SLAB)
        cuts = [stack + cut for stack in range(0, len(x), depth) for cut in own]
        gaps = self._gaps.repeat(len(x) // depth, 1)
        for cut in cuts:
            gaps[cut - 1, 0] = 0
        parts, start, linked = [], 0, self.prior.with_neighbours
        for stop, following in zip(cuts, [*cuts[1:], math.inf], strict=True):
            if following - start > _at_once(x):
                few = x[start:stop], sigma[start:stop] if isinstance(sigma, Tensor) else sigma
                between = gaps[start : stop - 1]
                parts.append(linked(*few, between) if len(between) else self.prior(*few))
                start = stop
        return torch.cat(parts), 0.0

    def _cuts(self, shift: int) -> list[int]:
        """Where each slab ends. No slice is cut off by itself, so one may be a little longer."""
        cuts = []
        for start, stop in self._runs:
            inner = range(start + shift, stop, SLAB) if stop - start > SLAB else ()
            cuts += [*(cut for cut in inner if start + 1 < cut < stop - 1), stop]
        return cuts


def _can_link(prior: Denoiser, neighbours: Tensor) -> bool:
    views_differ = bool(neighbours[:, 2].any())
    return prior.links_slices and (views_differ or prior.links_equal_views)


def _at_once(x: Tensor) -> int:
    return max(1, PIXELS_AT_ONCE.get(x.device.type, PIXELS_ON_A_GPU) // x.shape[-2:].numel())
