"""NCSN++ (Song et al. 2021) as the MCG paper configures it, in plain torch.

Parameters are registered in the original's order: its checkpoints are matched by position.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctrecon.priors import fir
from ctrecon.priors.layers import Block, pad_to_multiple

NEAR_ZERO = 1e-10

Layer = TypeVar("Layer", nn.Conv2d, nn.Linear)


def _initialised(layer: Layer, scale: float = 1.0) -> Layer:
    """Uniform weights of variance scale / fan_avg, and no bias."""
    assert layer.bias is not None
    nn.init.xavier_uniform_(layer.weight, gain=math.sqrt(scale))
    nn.init.zeros_(layer.bias)
    return layer


def _conv(inputs: int, outputs: int, size: int = 3, scale: float = 1.0) -> nn.Conv2d:
    return _initialised(nn.Conv2d(inputs, outputs, size, padding=size // 2), scale)


def _norm(width: int) -> nn.GroupNorm:
    return nn.GroupNorm(min(width // 4, 32), width, eps=1e-6)


def _join(a: Tensor, b: Tensor) -> Tensor:
    return (a + b) / math.sqrt(2)


class BigGanBlock(Block):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        embedding_width: int,
        resample: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.resample = resample
        self.first_norm = _norm(inputs)
        self.first = _conv(inputs, outputs)
        self.noise = _initialised(nn.Linear(embedding_width, outputs))
        self.second_norm = _norm(outputs)
        self.second = _conv(outputs, outputs, scale=NEAR_ZERO)
        self.shortcut = (
            _conv(inputs, outputs, 1) if inputs != outputs or resample else nn.Identity()
        )

    def compute(self, x: Tensor, embedding: Tensor) -> Tensor:
        h = functional.silu(self.first_norm(x))
        if self.resample:
            h, x = self.resample(h), self.resample(x)
        h = self.first(h) + self.noise(functional.silu(embedding))[:, :, None, None]
        return _join(self.shortcut(x), self.second(functional.silu(self.second_norm(h))))


class Attention(Block):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = _norm(width)
        self.query, self.key, self.value = (
            _initialised(nn.Linear(width, width), 0.1) for _ in range(3)
        )
        self.out = _initialised(nn.Linear(width, width), NEAR_ZERO)

    def compute(self, x: Tensor, embedding: Tensor) -> Tensor:
        pixels = self.norm(x).flatten(2).mT[:, None]
        mixed = functional.scaled_dot_product_attention(
            self.query(pixels), self.key(pixels), self.value(pixels)
        )
        return _join(x, self.out(mixed)[:, 0].mT.unflatten(2, x.shape[2:]))


class Descent(nn.Module):
    """Halve the resolution, and merge in the residual input pyramid."""

    def __init__(self, width: int, pyramid_width: int, embedding_width: int) -> None:
        super().__init__()
        self.block = BigGanBlock(width, width, embedding_width, fir.downsample)
        self.pyramid = _initialised(nn.Conv2d(pyramid_width, width, 3, stride=2))

    def forward(self, h: Tensor, pyramid: Tensor, embedding: Tensor) -> Tensor:
        return _join(self.pyramid(fir.smooth(pyramid)), self.block(h, embedding))


class NCSNpp(nn.Module):
    """D(x, sigma) = x + sigma^2 s(x, sigma), for the score s = network(2x - 1, sigma) / sigma."""

    frequencies: Tensor

    def __init__(
        self,
        *,
        channels: int = 1,
        width: int = 128,
        multipliers: Sequence[int] = (1, 2, 2, 2),
        blocks: int = 4,
        fourier_scale: float = 16.0,
    ) -> None:
        super().__init__()
        self.stride = 2 ** (len(multipliers) - 1)
        embedding = 4 * width
        self.frequencies = nn.Parameter(fourier_scale * torch.randn(width), requires_grad=False)
        self.embed = nn.Sequential(
            _initialised(nn.Linear(2 * width, embedding)),
            nn.SiLU(),
            _initialised(nn.Linear(embedding, embedding)),
        )
        self.stem = _conv(channels, width)

        self.encoder = nn.ModuleList()
        skips, pyramid = [width], channels
        for level, multiplier in enumerate(multipliers):
            if level:
                self.encoder.append(Descent(skips[-1], pyramid, embedding))
                skips.append(pyramid := skips[-1])
            for _ in range(blocks):
                self.encoder.append(BigGanBlock(skips[-1], width * multiplier, embedding))
                skips.append(width * multiplier)

        current = skips[-1]
        self.middle = nn.ModuleList(
            [
                BigGanBlock(current, current, embedding),
                Attention(current),
                BigGanBlock(current, current, embedding),
            ]
        )

        self.decoder = nn.ModuleList()
        for level, multiplier in enumerate(reversed(multipliers)):
            if level:
                self.decoder.append(BigGanBlock(current, current, embedding, fir.upsample))
            for _ in range(blocks + 1):
                self.decoder.append(
                    BigGanBlock(current + skips.pop(), width * multiplier, embedding)
                )
                current = width * multiplier
        self.head = nn.Sequential(
            _norm(current), nn.SiLU(), _conv(current, channels, scale=NEAR_ZERO)
        )

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise `x` (batch, channels, rows, columns) at the levels `sigma`, (batch,) or (1,)."""
        phase = math.tau * sigma.log()[:, None] * self.frequencies
        embedding = self.embed(torch.cat([phase.sin(), phase.cos()], dim=1))
        pyramid = pad_to_multiple(2 * x - 1, self.stride)
        skips = [self.stem(pyramid)]
        for layer in self.encoder:
            if isinstance(layer, Descent):
                skips.append(pyramid := layer(skips[-1], pyramid, embedding))
            else:
                skips.append(layer(skips[-1], embedding))
        h = skips[-1]
        for layer in self.middle:
            h = layer(h, embedding)
        for layer in self.decoder:
            h = layer(h if layer.resample else torch.cat([h, skips.pop()], dim=1), embedding)
        return x + sigma[:, None, None, None] * self.head(h)[..., : x.shape[2], : x.shape[3]]
