"""The sinogram completion network of Ghani and Karl 2018."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from ctrecon.solvers.supervised.generator import SINOGRAM, Generator, Shape
from ctrecon.solvers.supervised.views import interpolated, pasted


class Cgan(Generator):
    def __init__(self, shape: Shape) -> None:
        super().__init__(SINOGRAM, shape.residual)
        self.shape, w = shape, shape.width
        self.stem = nn.Sequential(nn.Conv2d(1, w, 4, 2, 1), nn.LeakyReLU(0.2))
        self.encoder = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(fine, coarse, 4, 2, 1, bias=False),
                nn.BatchNorm2d(coarse),
                nn.LeakyReLU(0.2),
            )
            for fine, coarse in pairwise((w, 2 * w, 4 * w, 8 * w))
        )
        self.decoder = nn.ModuleList(
            nn.Sequential(
                nn.ConvTranspose2d(coarse, fine, 4, 2, 1, bias=False),
                nn.BatchNorm2d(fine),
                nn.ReLU(),
            )
            for coarse, fine in ((8 * w, 4 * w), (8 * w, 2 * w), (4 * w, w))
        )
        self.head = nn.ConvTranspose2d(2 * w, 1, 4, 2, 1)
        self.start_at_guess()

    def features(self, h: Tensor) -> Tensor:
        skips = []
        for down in self.encoder:
            skips.append(h)
            h = down(h)
        for up in self.decoder:
            h = up(h)
            h = torch.cat([h, skips.pop().to(h.dtype)], dim=1)
        return h

    def complete(self, sparse: Tensor) -> Tensor:
        guess = interpolated(sparse)
        return self(guess if self.residual else pasted(sparse), guess)
