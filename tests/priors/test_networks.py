import numpy as np
import pytest
import torch
from scipy.signal import upfirdn

from ctrecon.learning.losses import denoising_loss
from ctrecon.priors import Prior, fir
from ctrecon.priors.networks import build_network, place
from ctrecon.priors.prior import Card

SHAPES = {
    "unet": {"kind": "unet", "widths": [4, 8], "blocks": 1},
    "ncsnpp": {"kind": "ncsnpp", "width": 8, "multipliers": [1, 2, 2], "blocks": 1},
}


@pytest.mark.parametrize(
    ("resample", "up", "pad", "down"),
    [(fir.downsample, 1, (1, 1), 2), (fir.upsample, 2, (2, 1), 1), (fir.smooth, 1, (2, 2), 1)],
)
def test_fir_resampling_agrees_with_scipy(resample, up, pad, down):
    wanted = images = np.random.default_rng(0).normal(size=(2, 3, 8, 12))
    for axis in (2, 3):
        full = upfirdn(np.array([1, 3, 3, 1]) / 8 * up, wanted, up=up, axis=axis)
        # SciPy's output is that of three zeros of padding at each end.
        kept = range(3 - pad[0], images.shape[axis] * up + pad[1], down)
        wanted = full.take(kept, axis)
    np.testing.assert_allclose(resample(torch.from_numpy(images)), wanted, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_networks_keep_to_their_device_at_any_size(shape):
    meta = torch.device("meta")
    network = place(build_network(shape), meta)
    x = torch.empty(2, 1, 13, 18, device=meta)
    denoising_loss(network, x, torch.empty(2, device=meta), x, "score").backward()
    assert all(p.grad.is_meta for p in network.parameters() if p.requires_grad)
    prior = Prior(network, Card(network=shape, hu_range=(0, 1), sigma_range=(1, 2)), meta)
    denoised = prior(x[:, 0], 0.5)
    assert (denoised.device, denoised.shape) == (meta, (2, 13, 18))


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_one_noise_level_serves_a_whole_batch(shape):
    network, generator = build_network(shape), torch.Generator().manual_seed(0)
    for weight in network.parameters():
        weight.data.normal_(0, 0.1, generator=generator)
    x, sigma = torch.rand(3, 1, 16, 16, generator=generator), torch.tensor([0.2])
    torch.testing.assert_close(network(x, sigma), network(x, sigma.repeat(3)))


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_initial_weights_come_from_the_seed_alone(shape):
    state = torch.get_rng_state()
    first, again, other = (build_network(shape, seed=seed).stem.weight for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
