"""Turning the spread of a sampler's runs into a calibrated deviation."""

import numpy as np
from scipy import ndimage

# The runs agree with each other far more than with the truth. These were fitted on the
# validation patients, by benchmarks/uncertainty.py, so that 95 % of body pixels lie within
# two deviations. The floor is the source's own noise, which no run recovers.
SPREAD_FACTOR = 13.6
FLOOR = 0.0093
SMOOTHING_PIXELS = 0.8


def smoothed_spread(variance: np.ndarray) -> np.ndarray:
    """A few runs give a noisy variance; pooling neighbouring pixels steadies it."""
    return np.sqrt(ndimage.gaussian_filter(variance, SMOOTHING_PIXELS, axes=(-2, -1)))


def calibrated_deviation(variance: np.ndarray) -> np.ndarray:
    return np.hypot(SPREAD_FACTOR * smoothed_spread(variance), FLOOR)
