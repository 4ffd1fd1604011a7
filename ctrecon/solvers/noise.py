"""Gaussian noise that belongs to a slice, whatever the batching, sharding or resuming."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctrecon.support.seeds import SAMPLER_STREAM, entropy


class Noise:
    """A stream for each slice of a batch, decided by the seed, the slice's run and its key."""

    def __init__(self, seed: int, run: int | Sequence[int], keys: Sequence[int]) -> None:
        self.seed = seed
        self.run = [run] * len(keys) if isinstance(run, int) else run
        items = zip(self.run, keys, strict=True)
        states = (entropy((seed, SAMPLER_STREAM, *item)).generate_state(1) for item in items)
        self._streams = [torch.Generator().manual_seed(int(state[0])) for state in states]

    def like(self, x: Tensor) -> Tensor:
        # Drawn on the CPU, so that a seed means the same on every device.
        size = x.numel() // len(self._streams)
        items = [torch.randn(size, generator=each, device="cpu") for each in self._streams]
        return torch.stack(items).view(x.shape).to(x)
