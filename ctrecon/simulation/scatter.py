"""Scatter that is flat across each view."""

import numpy as np

# How far real scatter is from flat, as a share of it.
FLAT_ERROR = 0.03
# Rays with a greater line integral have passed through the patient.
PATIENT_FROM = 0.5
# However much scatter is claimed, noise must not take a ray below this share of its signal.
LEAST_PRIMARY = 0.03


def level(lines: np.ndarray, share: float, power: float = 1.0) -> np.ndarray:
    """Each view's scatter, air being 1, as a share of the mean signal behind the patient.

    With a `power` of 1 it follows each view's own mean, and with 0 it is the same in all.
    """
    behind = lines > PATIENT_FROM
    total = (np.exp(-lines) * behind).sum(axis=-1, keepdims=True)
    own = total / np.maximum(behind.sum(axis=-1, keepdims=True), 1)
    return share * own**power * own.mean(axis=-2, keepdims=True) ** (1 - power)


def add_scatter(lines: np.ndarray, share: float, power: float = 1.0) -> np.ndarray:
    return -np.log(np.exp(-lines) + level(lines, share, power))


def remove_scatter(lines: np.ndarray, share: float, power: float) -> np.ndarray:
    """The level is taken anew from a first guess of the rays without it."""
    signal = np.exp(-lines)
    for _ in range(2):
        primary = np.maximum(signal - level(lines, share, power), LEAST_PRIMARY * signal)
        lines = -np.log(primary.clip(min=np.finfo(primary.dtype).tiny))
    return lines


def variance_without(variance: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Of rays whose signal falls by the factor `gain` when their scatter is removed."""
    return variance * gain**2 + (FLAT_ERROR * (gain - 1)) ** 2


def largest_share(lines: np.ndarray, power: float) -> float:
    """That which would leave the darkest rays with nothing."""
    return float(np.quantile(np.exp(-lines) / (level(lines, 1.0, power) + 1e-30), 0.001))
