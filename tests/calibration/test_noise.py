import numpy as np
import pytest

import ctrecon
from ctrecon.calibration.noise import estimate_noise, fill_dead_rays
from ctrecon.io.images.examples import head_slice


@pytest.fixture(scope="module")
def clean():
    return ctrecon.simulate(head_slice(), views=18, size=256).sinograms[0]


@pytest.mark.parametrize("photons", [1e3, 1e5])
def test_simulated_noise_is_poisson_and_its_level_is_found_again(clean, photons):
    noisy = ctrecon.simulate(head_slice(), views=18, size=256, photons=photons).sinograms[0]
    assert np.std((noisy - clean) * np.sqrt(photons * np.exp(-clean))) == pytest.approx(1, abs=0.1)
    floor, per_count = estimate_noise(noisy)
    assert (floor + per_count * np.exp(3)) * photons == pytest.approx(np.exp(3), rel=0.3)


def test_even_noise_is_found_as_a_floor(clean):
    floor, per_count = estimate_noise(clean + np.random.default_rng(0).normal(0, 0.05, clean.shape))
    assert floor + per_count * np.exp(2) == pytest.approx(0.05**2, rel=0.3)


def test_dead_rays_and_views_are_interpolated():
    whole = np.add.outer(np.arange(4.0), 2 * np.arange(5.0))
    damaged = whole.copy()
    damaged[0, 2], damaged[2], damaged[3, 1] = np.inf, np.nan, -np.inf
    assert fill_dead_rays(damaged) == pytest.approx(whole)
