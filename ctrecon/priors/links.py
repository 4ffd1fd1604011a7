"""Layers that let neighbouring slices of a batch help each other.

Each sends something across the gap between two slices that depends on their difference alone. So
it does nothing for a lone slice, treats head and feet alike, and starts from doing next to nothing.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

Layer = TypeVar("Layer", bound=nn.Module)

CONTEXT_WIDTH = 32
# Nearer slices count as this many pixels apart, since none nearer were trained on.
LEAST_GAP_PIXELS = 1.2
# The pull's limit at the start, in noise levels, for equal views and for views that differ.
FIRST_LIMITS = 0.3, 1.0


class Gaps(NamedTuple):
    """What the links know of each pair of neighbours, as (pairs, values, 1, 1)."""

    closeness: Tensor
    novelty: Tensor
    sigma: Tensor
    embedding: Tensor


class Context(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(3, CONTEXT_WIDTH), nn.Tanh())

    def forward(self, neighbours: Tensor, sigma: Tensor) -> Gaps:
        """`neighbours` has the columns that `Denoiser.with_neighbours` describes."""
        closeness, gap_pixels, novelty = neighbours.unbind(1)
        sigma = sigma.expand(len(neighbours) + 1)
        sigma = (sigma[1:] * sigma[:-1]).sqrt()
        # Each is about -1 to 1 for usual scans.
        apart = 2 * (gap_pixels.clamp(min=LEAST_GAP_PIXELS) / 2).log()
        facts = torch.stack([apart, 2 * novelty - 1, sigma.log() + 3], dim=1)
        closeness, novelty, sigma = (v.view(-1, 1, 1, 1) for v in (closeness, novelty, sigma))
        return Gaps(closeness, novelty, sigma, self.embed(facts))


class Link(nn.Module):
    """Tells each slice's features how its neighbours' differ, and how much."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.read = nn.Conv2d(width, width, 1, bias=False)
        self.gate = nn.Conv2d(width, width, 1)
        self.gains = _zeroed(nn.Linear(CONTEXT_WIDTH, width))
        self.write = _zeroed(nn.Conv2d(width, width, 1, bias=False))

    def forward(self, h: Tensor, gaps: Gaps) -> Tensor:
        # With the channels last in name too, gradients keep that layout, and so their speed.
        h = h.permute(0, 2, 3, 1)
        gains = (gaps.closeness * (1 + self.gains(gaps.embedding))[:, None, None]).to(h.dtype)
        difference = _mixed(self.read, h).diff(dim=0).tanh_()
        # In a quarter of the channels the size of the difference counts, and not its direction.
        is_even = (torch.arange(h.shape[-1], device=h.device) % 4 == 0).to(h.dtype)
        sent = difference * torch.addcmul(gains * (1 - is_even), difference, gains * is_even)
        received = _onto_both(sent, 2 * is_even - 1) * _mixed(self.gate, h).sigmoid_()
        return (_mixed(self.write, received) + h).permute(0, 3, 1, 2)


class Pull(nn.Module):
    """Draws denoised slices together, as far as the difference of their features allows."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.maps = _zeroed(nn.Conv2d(width, 8, 1))
        self.levels = _zeroed(nn.Linear(CONTEXT_WIDTH, 2))

    def forward(self, x: Tensor, h: Tensor, gaps: Gaps) -> Tensor:
        maps = _mixed(self.maps, h.permute(0, 2, 3, 1).diff(dim=0).abs())
        maps = functional.pixel_shuffle(maps.permute(0, 3, 1, 2), 2)
        maps = (
            maps[..., : x.shape[-2], : x.shape[-1]] + self.levels(gaps.embedding)[..., None, None]
        )
        rate, reach = maps.to(x.dtype).contiguous().chunk(2, dim=1)
        equal, differing = FIRST_LIMITS
        limit = gaps.sigma * (equal + (differing - equal) * gaps.novelty) * reach.clamp(-6, 6).exp()
        flow = gaps.closeness / 2 * rate.sigmoid() * limit * ((x[1:] - x[:-1]) / limit).tanh()
        return x + _onto_both(flow, flow.new_full((), -1))


def _mixed(layer: nn.Conv2d, h: Tensor) -> Tensor:
    """A 1 x 1 convolution of (slices, rows, columns, channels)."""
    return functional.linear(h, layer.weight.flatten(1), layer.bias)


def _onto_both(sent: Tensor, sign: Tensor) -> Tensor:
    """What each slice gets. A pair's first gets what is `sent`, and its second `sign` times it."""
    return torch.cat([sent[:1], torch.addcmul(sent[1:], sent[:-1], sign), sent[-1:] * sign])


def _zeroed(layer: Layer) -> Layer:
    for weight in layer.parameters():
        nn.init.zeros_(weight)
    return layer
