import pytest
import torch

import ctrecon
from ctrecon.priors.networks import build_network
from ctrecon.priors.prior import Card, write_prior

X = torch.rand(1, 16, 16, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def weights(tmp_path):
    card = Card(network={"widths": [8], "blocks": 1}, hu_range=(-1000, 1000), sigma_range=(0.01, 1))
    network = build_network(card.network)
    torch.nn.init.normal_(network.head.weight, std=0.1)
    write_prior(tmp_path / "prior.safetensors", network, card)
    return tmp_path / "prior.safetensors"


def test_a_compiled_prior_gives_the_same_image(weights, caplog):
    plain, compiled = (ctrecon.load_prior(weights, device="cpu", compile=c) for c in (False, True))
    if "uncompiled" in caplog.text:
        pytest.skip("torch.compile does not work here")
    assert torch.allclose(compiled(X, 0.1), plain(X, 0.1), atol=5e-3)


def test_without_a_compiler_the_prior_runs_as_it_is(weights, monkeypatch, caplog):
    def refuse(*_, **__):
        raise RuntimeError("No working C++ compiler")

    monkeypatch.setattr(torch, "compile", refuse)
    plain, compiled = (ctrecon.load_prior(weights, device="cpu", compile=c) for c in (False, True))
    assert "No working C++ compiler" in caplog.text
    assert torch.equal(compiled(X, 0.1), plain(X, 0.1))
