"""Gaussian noise that belongs to a slice, whatever the batching, sharding or resuming."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ctrecon.seeds import Key, entropy


class Noise:
    """Each item of a batch draws from seeded streams: one of its own, or a blend of shared ones."""

    def __init__(self, blends: Sequence[dict[Key, float]]) -> None:
        self._blends = blends
        self._streams = {key: _generator(key) for blend in blends for key in blend}

    @staticmethod
    def independent(seed: Key, items: Sequence[int]) -> "Noise":
        return Noise([{(*seed, item): 1.0} for item in items])

    @staticmethod
    def correlated(seed: Key, positions: Sequence[float]) -> "Noise":
        """Unit noise that changes smoothly with position, and is independent two units away."""
        blends = []
        for position in positions:
            knot = math.floor(position)
            turn = (position - knot) * math.pi / 2
            blends.append({(*seed, knot): math.cos(turn), (*seed, knot + 1): math.sin(turn)})
        return Noise(blends)

    def like(self, x: Tensor) -> Tensor:
        # Drawn on the CPU, so that a seed means the same on every device.
        drawn = {
            key: torch.randn(x.shape[1:], generator=stream, device="cpu")
            for key, stream in self._streams.items()
        }
        items = [
            torch.stack([share * drawn[key] for key, share in blend.items()]).sum(dim=0)
            for blend in self._blends
        ]
        return torch.stack(items).to(x)


def _generator(key: Key) -> torch.Generator:
    return torch.Generator().manual_seed(int(entropy(key).generate_state(1)[0]))
