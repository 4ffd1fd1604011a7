"""Made-up faint lesions, which teach a prior not to smooth real ones away.

They are lobed and soft-edged, unlike the discs that the benchmark measures with.
"""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from ctrecon.support.seeds import log_uniform
from ctrecon.units import SOFT_TISSUE_HU

RADIUS_MM = (3.0, 16.0)
EDGE_MM = (0.4, 1.5)
CONTRAST_HU = (20.0, 100.0)
DARK_SHARE, ONE_SLICE_SHARE = 0.7, 0.25
# The deviation of the outline's log radius in its second harmonic; higher ones fall off.
LOBING = 0.16
HARMONICS = range(2, 6)
TISSUE_SMOOTHING_MM = 1.5


def with_lesions(
    hu: np.ndarray,
    pixel_mm: float,
    per_dm2: float,
    random: np.random.Generator,
    gap_mm: float = math.inf,
) -> np.ndarray:
    """A copy with, on average, `per_dm2` lesions in each 100 cm² of soft tissue.

    In a stack of slices `gap_mm` apart they are balls, or now and then lie in one slice alone.
    """
    stack = hu.reshape(-1, *hu.shape[-2:])
    smoothed = ndimage.gaussian_filter(stack, TISSUE_SMOOTHING_MM / pixel_mm, axes=(1, 2))
    soft = (smoothed >= SOFT_TISSUE_HU[0]) & (smoothed <= SOFT_TISSUE_HU[1])
    sites, change = np.argwhere(soft), np.zeros_like(stack)
    for _ in range(random.poisson(per_dm2 * len(sites) / len(stack) * (pixel_mm / 100) ** 2)):
        own, *centre = sites[random.integers(len(sites))]
        centre = centre + random.uniform(-0.5, 0.5, 2)
        y, x = ((np.indices(hu.shape[-2:]) - centre[:, None, None]) * pixel_mm).astype(np.float32)
        contrast = random.uniform(*CONTRAST_HU) * (-1 if random.random() < DARK_SHARE else 1)
        z: Any = 0.0
        if len(stack) > 1:
            step_mm = 2 * RADIUS_MM[1] if random.random() < ONE_SLICE_SHARE else gap_mm
            z = step_mm * (np.arange(len(stack))[:, None, None] - own)
        change += contrast * _coverage(np.hypot(np.hypot(y, x), z), np.arctan2(y, x), random)
    within = ndimage.gaussian_filter(soft.astype(hu.dtype), 1, axes=(1, 2))
    return hu + (change * within).reshape(hu.shape)


def _coverage(
    distance_mm: np.ndarray, angle: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    lobes = sum(
        random.normal(0, LOBING * 2 / order) * np.cos(order * angle + random.uniform(0, math.tau))
        for order in HARMONICS
    )
    radius_mm = log_uniform(RADIUS_MM, random) * np.exp(lobes)
    return (1 + np.tanh((radius_mm - distance_mm) / (2 * random.uniform(*EDGE_MM)))) / 2
