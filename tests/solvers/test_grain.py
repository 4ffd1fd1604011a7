import numpy as np
import torch
from scipy import ndimage

from ctrecon.operators.identity import Identity
from ctrecon.solvers.grain import with_noise_left
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem


def test_the_noise_that_stays_loses_its_streaks():
    grain, rows = np.random.default_rng(0).normal(size=(2, 96, 96))
    noise = grain + 8 * ndimage.gaussian_filter1d(rows, 8, axis=1)
    y = torch.tensor(noise, dtype=torch.float32)[None, None]
    left = with_noise_left(Problem(y, Identity((96, 96))), 0 * y, 0.75, Noise(0, 0, [0]))

    def streakiness(image):
        return np.mean(image[:, 3:] * image[:, :-3]) / image.var()

    assert streakiness(left[0, 0].numpy()) < 0.65 * streakiness(noise)
