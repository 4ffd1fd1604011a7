"""Inpainting and colorization, whose data-consistency step has a closed form."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.operators.linear import Operator, ratio

# A coarse pixel is taken as it is once a quarter of it is known.
TRUSTED_COVER = 4


class _Orthonormal(Operator):
    """Each measured value is one coordinate in an orthonormal basis, so A A^T is the identity."""

    def correction(
        self, residual: Tensor, damping: Tensor, *, steps: int, target: Tensor | None = None
    ) -> Tensor:
        return self.adjoint(residual / (1 + damping))


class Inpainting(_Orthonormal):
    """Zeroes every channel where `missing`, of shape (rows, columns), is true."""

    def __init__(self, missing: Tensor, channels: int = 3) -> None:
        self.missing = torch.as_tensor(missing, dtype=torch.bool)
        self.image_shape = self.measurement_shape = (channels, *self.missing.shape)

    def forward(self, x: Tensor) -> Tensor:
        self.missing = self.missing.to(x.device)  # once, and not at each step
        return x.masked_fill(self.missing, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


class Colorization(_Orthonormal):
    """Measures the coordinate along (1, 1, 1) / sqrt(3): sqrt(3) times the channel mean."""

    def __init__(self, rows: int, columns: int) -> None:
        self.image_shape, self.measurement_shape = (3, rows, columns), (1, rows, columns)

    def forward(self, x: Tensor) -> Tensor:
        return x.sum(dim=1, keepdim=True) / math.sqrt(3)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.repeat(1, 3, 1, 1) / math.sqrt(3)


def smoothly_filled(values: Tensor, weight: Tensor) -> Tensor:
    """Fill a batch from ever coarser means where `weight` is 0. `values` are weighted already."""
    if max(values.shape[-2:]) == 1:
        return ratio(values, weight)
    halved = (functional.avg_pool2d(each, 2, ceil_mode=True) for each in (values, weight))
    coarse = functional.interpolate(smoothly_filled(*halved), values.shape[-2:], mode="bilinear")
    return torch.lerp(coarse, ratio(values, weight), (TRUSTED_COVER * weight).clamp(max=1))


def within_gamut(x: Tensor) -> Tensor:
    """Fade each colour towards its grey until it fits in 0 to 1. Clipping would change the grey."""
    grey = x.mean(dim=-3, keepdim=True).clamp(0, 1)
    chroma = x - x.mean(dim=-3, keepdim=True)
    room = torch.where(chroma > 0, 1 - grey, grey) / chroma.abs().clamp(min=1e-12)
    return grey + chroma * room.amin(dim=-3, keepdim=True).clamp(max=1)
