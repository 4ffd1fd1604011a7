"""The links between neighbouring slices, with weights at random."""

import pytest
import torch

from ctrecon.priors.denoiser import Hinted
from ctrecon.priors.networks import build_network
from ctrecon.priors.prior import Card, Prior
from ctrecon.priors.sliced import SliceBySlice

SHAPE = {"widths": [4, 8], "blocks": 1, "hints": True, "links": True}


@pytest.fixture
def denoised(monkeypatch):
    monkeypatch.setattr(Prior, "allows_bf16", False)
    network, generator = build_network(SHAPE), torch.Generator().manual_seed(0)
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.2, generator=generator)
    card = Card(network=SHAPE, hu_range=(-1000, 1000), sigma_range=(0.01, 1))
    prior = Prior(network, card, torch.device("cpu"))

    def denoised(x, closeness=None, gap=2.0):
        neighbours = closeness and torch.tensor([[each, gap, 1.0] for each in closeness])
        return Hinted(SliceBySlice(prior, 0, neighbours), *[x / 10] * 3)(x, 0.1)

    return denoised


def stack(slices, batch=1):
    return torch.rand(batch, slices, 9, 12, generator=torch.Generator().manual_seed(1))


def test_far_or_equal_neighbours_change_nothing(denoised):
    x = stack(3)
    torch.testing.assert_close(denoised(x, [0, 0]), denoised(x))
    same = x[:, :1].repeat(1, 3, 1, 1)
    torch.testing.assert_close(denoised(same, [1, 1]), denoised(same))


def test_near_neighbours_count_by_their_distance(denoised):
    x = stack(3)
    alone, near, further = denoised(x), denoised(x, [1, 0]), denoised(x, [1, 0], gap=4.0)
    assert (near - alone)[0, :2].abs().amax(dim=(1, 2)).min() > 1e-3
    assert (near - further).abs().max() > 1e-4
    torch.testing.assert_close(near[:, 2], alone[:, 2])


def test_head_and_feet_are_alike(denoised):
    x = stack(4)
    torch.testing.assert_close(denoised(x.flip(1), [0.5, 1, 1]).flip(1), denoised(x, [1, 1, 0.5]))


@pytest.mark.parametrize("pixels", [1, 500, 10**6])
def test_stacks_come_out_the_same_together_and_apart(denoised, monkeypatch, pixels):
    x = stack(14, batch=2)
    apart = [[denoised(own[None, :3], [1] * 2), denoised(own[None, 3:], [1] * 10)] for own in x]
    monkeypatch.setattr("ctrecon.priors.sliced.PIXELS_AT_ONCE", {"cpu": pixels})
    together = denoised(x, [1, 1, 0] + [1] * 10)
    torch.testing.assert_close(together, torch.cat([torch.cat(own, dim=1) for own in apart]))
