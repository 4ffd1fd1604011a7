"""An image as it would be at a share of its dose."""

import math

import numpy as np

from ctrecon.grids import ImageGrid
from ctrecon.simulation.texture import (
    back_projected,
    filtered,
    frequencies,
    is_painted,
    own_spectrum,
    ray_depths,
    rays_through,
)

# A body bow-tie passes about a tenth at its thickest.
BOW_TIE_DEPTH = 2.3
VIEWS_A_PIXEL, FEWEST_VIEWS = 1.2, 90
# No scanner lets a ray's variance grow to more than so many times that of the usual deepest ray.
LARGEST_EXCESS = 8.0


def at_lower_dose(
    hu: np.ndarray, grid: ImageGrid, share: float, random: np.random.Generator
) -> np.ndarray:
    """Noise grows as one over the root of the dose, and the slice has some of it already.

    Each ray gets noise by what the patient and a bow-tie leave of it. The level and the kernel are
    those of the slice's own noise, as its flattest tissue shows them.
    """
    rays = rays_through(grid, max(FEWEST_VIEWS, round(VIEWS_A_PIXEL * max(grid.shape))))
    lines, bow_tie = ray_depths(hu, grid, rays)
    depth = lines + BOW_TIE_DEPTH * bow_tie
    depth = np.minimum(depth - np.median(depth.max(axis=1)), math.log(LARGEST_EXCESS))
    noise = np.exp(depth / 2) * random.standard_normal(rays.shape, np.float32)
    white = back_projected(noise[None], rays, grid)[0]
    own = own_spectrum(hu, grid.pixel_size_mm, white)(frequencies(hu.shape))
    return hu + filtered(white, np.sqrt((1 / share - 1) * own)) * ~is_painted(hu)
