"""A small U-Net denoiser that trains on patches and runs on slices of any size."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctrecon.priors.layers import Block, pad_to_multiple
from ctrecon.priors.links import Context, Gaps, Link, Pull

NOISE_FREQUENCIES = 8
HINTS = 3


class Residual(Block):
    """Two convolutions, with the noise level as a scale and shift between them."""

    def __init__(self, width: int, embedding_width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.modulation = nn.Linear(embedding_width, 2 * width)
        nn.init.zeros_(self.second.weight)

    def compute(self, x: Tensor, embedding: Tensor) -> Tensor:
        scale, shift = self.modulation(embedding)[:, :, None, None].chunk(2, dim=1)
        if len(embedding) == 1:  # one level for all: scaling the kernel saves a pass over them
            kernel = self.first.weight * (1 + scale[0, :, None])
            h = functional.conv2d(x, kernel, shift.flatten(), padding=1)
        else:
            h = torch.addcmul(shift, self.first(x), 1 + scale)
        return self.second(functional.silu(h, inplace=not h.requires_grad)).add_(x)


class UNet(nn.Module):
    """D(x, sigma) with the preconditioning of Karras et al. 2022 (table 1).

    It has no normalisation layer and no attention, so a pixel's value depends on its
    neighbourhood alone and what is learnt on patches holds on whole slices.
    """

    def __init__(
        self,
        *,
        channels: int = 1,
        widths: Sequence[int] = (32, 64, 128),
        blocks: int = 2,
        hints: bool = False,
        links: bool = False,
        embedding_width: int = 64,
        data_mean: float = 0.3,
        data_deviation: float = 0.25,
    ) -> None:
        super().__init__()
        self.data_mean, self.data_deviation = data_mean, data_deviation
        self.stride = 2 ** len(widths)
        steps = list(pairwise(widths))

        def level(width: int) -> nn.ModuleList:
            return nn.ModuleList(Residual(width, embedding_width) for _ in range(blocks))

        self.embed = nn.Sequential(
            nn.Linear(2 * NOISE_FREQUENCIES, embedding_width),
            nn.SiLU(),
            nn.Linear(embedding_width, embedding_width),
            nn.SiLU(),
        )
        self.stem = nn.Conv2d(4 * channels, widths[0], 3, padding=1)
        self.encoder = nn.ModuleList(level(width) for width in widths[:-1])
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in steps)
        self.middle = nn.ModuleList([*level(widths[-1]), *level(widths[-1])])
        self.up = nn.ModuleList(nn.Conv2d(coarse, 4 * fine, 1) for fine, coarse in steps)
        self.decoder = nn.ModuleList(level(width) for width in widths[:-1])
        self.head = nn.Conv2d(widths[0], 4 * channels, 3, padding=1)
        nn.init.zeros_(self.head.weight)
        self.channels = channels
        if hints:
            self.hint_stem = nn.Conv2d(4 * HINTS, widths[0], 3, padding=1)
            for weight in self.hint_stem.parameters():
                nn.init.zeros_(weight)
        if links:
            levels = [*widths, widths[-1], *widths[-2::-1]]
            parts = {"context": Context(), "levels": nn.ModuleList(map(Link, levels))}
            self.links = nn.ModuleDict(parts | {"pull": Pull(widths[0])})

    def forward(self, x: Tensor, sigma: Tensor, neighbours: Tensor | None = None) -> Tensor:
        """Denoise `x` (batch, channels, rows, columns) at the levels `sigma`, (batch,) or (1,).

        Any channels after the image's are a solver's hints. Without them it is a plain denoiser.
        With `neighbours`, the batch is a stack of slices, which exchange features at each level.
        """
        rows, columns = x.shape[-2:]
        x, hints = x[:, : self.channels], x[:, self.channels :]
        noise = sigma[:, None, None, None]
        total = (noise**2 + self.data_deviation**2).sqrt()
        centred = x - self.data_mean
        features = self.stem(self._packed(centred / total))
        if hints.numel():
            features = features + self.hint_stem(self._packed(hints / noise))
        gaps = None if neighbours is None else self.links["context"](neighbours, sigma)
        features = self._refined(features, self._embed(sigma), gaps)
        detail = functional.pixel_shuffle(self.head(features), 2)[..., :rows, :columns].to(x.dtype)
        ratio = self.data_deviation / total
        denoised = self.data_mean + ratio**2 * centred + noise * ratio * detail
        return self.links["pull"](denoised, features, gaps) if gaps else denoised

    def _embed(self, sigma: Tensor) -> Tensor:
        frequencies = torch.arange(1, NOISE_FREQUENCIES + 1, device=sigma.device) / 4
        phase = sigma.log()[:, None] * frequencies
        return self.embed(torch.cat([phase.sin(), phase.cos()], dim=1))

    def _packed(self, x: Tensor) -> Tensor:
        x = functional.pixel_unshuffle(pad_to_multiple(x, self.stride), 2)
        return x.contiguous(memory_format=torch.channels_last)

    def _refined(self, h: Tensor, embedding: Tensor, gaps: Gaps | None) -> Tensor:
        links = self.links["levels"].children() if gaps else iter(())

        def run(level: Iterable[nn.Module], h: Tensor) -> Tensor:
            for number, block in enumerate(level):
                h = block(next(links)(h, gaps) if gaps and not number else h, embedding)
            return h

        skips = []
        for level, down in zip(self.encoder, self.down, strict=True):
            skips.append(run(level.children(), h))
            h = down(skips[-1])
        half = len(self.middle) // 2
        h = run(self.middle[half:], run(self.middle[:half], h))
        for level, up in zip(reversed(self.decoder), reversed(self.up), strict=True):
            h = run(level.children(), skips.pop() + functional.pixel_shuffle(up(h), 2))
        return h
