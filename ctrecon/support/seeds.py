"""Random streams that follow from a seed and a slice's position, not from its place in a batch."""

import math

import numpy as np

PHOTON_STREAM, SAMPLER_STREAM, MASK_STREAM, GAIN_STREAM = 0, 1, 2, 3


def slice_key(height_mm: float) -> int:
    return round(height_mm * 1e5)


def entropy(key: tuple[int, ...]) -> np.random.SeedSequence:
    return np.random.SeedSequence([part % 2**64 for part in key])


def log_uniform(limits: tuple[float, float], random: np.random.Generator) -> float:
    return math.exp(random.uniform(*np.log(limits)))
