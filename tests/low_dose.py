"""A patient of ellipses with a scanner's noise, made with none of the product's simulation."""

from functools import cache

import numpy as np
from scipy import ndimage
from skimage.transform import iradon, radon

from ctrecon.grids import ImageGrid
from tests.phantoms import disc, draw

SIZE, PIXEL_MM = 96, 0.8
GRID = ImageGrid(SIZE, SIZE, PIXEL_MM, PIXEL_MM)
LIVER, VESSEL = np.s_[..., 30:62, 20:52], np.s_[..., 44:52, 66:74]


@cache
def clean_hu():
    shapes = [(1.05, 0, 0, 35, 29, 0), *disc(6, 17.6, 0, 0.15), *disc(4, 4, 19, 0.7)]
    return ndimage.gaussian_filter(1000 * draw(shapes, GRID, 4) - 1000, 0.7)  # a scanner's blur


def noisy_hu(slices=3, noise_hu=30, seed=0, kernel="cosine"):
    random, angles = np.random.default_rng(seed), np.arange(120) * 1.5
    shape = radon(np.zeros((SIZE, SIZE)), angles[:1], circle=False).shape[0], len(angles)
    noise = np.stack(
        [
            iradon(random.normal(size=shape), angles, SIZE, kernel, circle=False)
            for _ in range(slices)
        ]
    )
    return (clean_hu() + noise_hu * noise / noise[LIVER].std()).round().astype(np.float32)
