"""Scatter that is flat across each view."""

import numpy as np
from scipy import ndimage

# Rays with a greater line integral have passed through the patient.
PATIENT_FROM = 0.5
# However much scatter is claimed, noise must not take a ray below this share of its signal.
LEAST_PRIMARY = 0.1


def level(lines: np.ndarray, share: float, power: float = 1.0) -> np.ndarray:
    """Each view's scatter, air being 1, as a share of the mean signal behind the patient.

    With a `power` of 1 it follows each view's own mean, and with 0 it is the same in all.
    """
    behind = lines > PATIENT_FROM
    total = (np.exp(-lines) * behind).sum(axis=-1, keepdims=True)
    own = total / np.maximum(behind.sum(axis=-1, keepdims=True), 1)
    return share * own**power * own.mean(axis=-2, keepdims=True) ** (1 - power)


def add_scatter(lines: np.ndarray, share: float) -> np.ndarray:
    return -np.log(np.exp(-lines) + level(lines, share))


def remove_scatter(lines: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    signal = np.exp(-lines)
    return -np.log(np.maximum(signal - scatter, LEAST_PRIMARY * signal))


def largest_share(lines: np.ndarray, shape: np.ndarray) -> float:
    """The multiple of the level `shape` that would be all the signal of the darkest rays."""
    darkest = np.exp(-ndimage.uniform_filter1d(lines, 5).max(axis=-1, keepdims=True))
    return float((darkest / np.maximum(shape, 1e-12)).min())
