import pytest
import torch

from ctrecon.learning import muon


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs a torch that has Muon")
@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("shape", [(16, 72), (48, 12)])
def test_it_takes_the_steps_of_pytorchs_muon(shape, bf16, monkeypatch):
    monkeypatch.setattr(muon, "has_fast_bf16", lambda device: bf16)
    start, *gradients = torch.randn(6, *shape, generator=torch.Generator().manual_seed(0))
    changes = []
    for kind in (muon.Muon, torch.optim.Muon):
        matrix = start.clone()
        optimizer = kind([matrix], weight_decay=0.1)
        optimizer.param_groups[0]["lr"] = 0.02
        for gradient in gradients:
            matrix.grad = gradient.clone()
            optimizer.step()
        changes.append(matrix - start)
    assert (changes[0] - changes[1]).norm() < 0.03 * changes[1].norm()
