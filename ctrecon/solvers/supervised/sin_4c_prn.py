"""The two networks of Wei et al. 2020: SIN completes the sinogram, and PRN refines the image."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctrecon.solvers.supervised.generator import IMAGE, SINOGRAM, Generator, Scale, Shape
from ctrecon.solvers.supervised.views import (
    DENSE_VIEWS,
    dense_radon,
    flip_ends,
    interpolated,
    measured,
    pasted,
)

FLIPPED_VIEWS = 6
CASCADE_VIEWS = (45, 90, DENSE_VIEWS)


def _unit(*widths: int) -> nn.Sequential:
    unit = nn.Sequential()
    for before, after in pairwise(widths):
        convolution = nn.Conv2d(before, after, 3, padding=1, bias=False)
        unit.extend([convolution, nn.BatchNorm2d(after), nn.ReLU(inplace=True)])
    return unit


class BatchNormUNet(Generator):
    def __init__(self, channels: int, scale: Scale, shape: Shape) -> None:
        super().__init__(scale, shape.residual)
        w = shape.width
        self.stem, self.top = _unit(channels, w), _unit(w, w)
        self.encoder = nn.ModuleList(
            _unit(fine, coarse, coarse)
            for fine, coarse in pairwise((w, 2 * w, 4 * w, 8 * w, 8 * w))
        )
        self.decoder = nn.ModuleList(
            _unit(2 * skip, skip, max(skip // 2, w)) for skip in (8 * w, 4 * w, 2 * w, w)
        )
        self.head = nn.Conv2d(w, 1, 1)
        self.start_at_guess()

    def features(self, h: Tensor) -> Tensor:
        h, skips = self.top(h), []
        for down in self.encoder:
            skips.append(h)
            h = down(functional.avg_pool2d(h, 2))
        for up in self.decoder:
            h = functional.interpolate(h, scale_factor=2, mode="bilinear")
            h = up(torch.cat([skips.pop(), h], dim=1))
        return h


class Sin4cPrn(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        self.sin = BatchNormUNet(1, SINOGRAM, shape)
        self.prn = BatchNormUNet(1 + len(CASCADE_VIEWS), IMAGE, shape)

    def complete(self, sparse: Tensor) -> Tensor:
        guess = flip_ends(interpolated(sparse), FLIPPED_VIEWS)
        return self.sin(guess, guess)[..., FLIPPED_VIEWS:-FLIPPED_VIEWS, :]

    def refine(self, sparse: Tensor, dense: Tensor) -> Tensor:
        """The image, from the FBPs of the measured views and of ever more completed ones."""
        scans = [sparse, *(measured(dense, views) for views in CASCADE_VIEWS)]
        # Views that are left out are zeros, so that one projector serves all four.
        spread = torch.cat([pasted(scan) * DENSE_VIEWS / scan.shape[-2] for scan in scans], dim=1)
        with torch.autocast(dense.device.type, enabled=False):
            images = dense_radon(self.shape.size, dense.device).approximate_inverse(spread)
        return self.prn(images, images[:, -1:])
