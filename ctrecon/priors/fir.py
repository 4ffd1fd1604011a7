"""Resampling by two with the (1, 3, 3, 1) filter, in plain torch."""

import torch
from torch import Tensor
from torch.nn import functional


def _kernel(x: Tensor) -> Tensor:
    taps = x.new_tensor([1, 3, 3, 1]) / 8
    return torch.outer(taps, taps).repeat(x.shape[1], 1, 1, 1)


def downsample(x: Tensor) -> Tensor:
    return functional.conv2d(x, _kernel(x), stride=2, padding=1, groups=x.shape[1])


def upsample(x: Tensor) -> Tensor:
    return functional.conv_transpose2d(x, 4 * _kernel(x), stride=2, padding=1, groups=x.shape[1])


def smooth(x: Tensor) -> Tensor:
    """Filter for a 3x3 convolution of stride two and no padding, which then halves the size."""
    return functional.conv2d(x, _kernel(x), padding=2, groups=x.shape[1])
