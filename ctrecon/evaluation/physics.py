"""A medical physicist's measures of an image, after the AAPM's report TG-233."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ctrecon.grids import ImageGrid, centred_mm

# The edge of a rod is binned so finely, in pixels, and followed so far, as a share of its radius.
EDGE_BIN, EDGE_REACH = 0.25, 0.7
TRANSFER_POINTS = 129


@dataclass(frozen=True)
class NoisePower:
    """The noise's deviation, and its power spectrum in HU² mm², averaged over directions."""

    deviation_hu: float
    frequencies_per_mm: np.ndarray = field(repr=False)
    power: np.ndarray = field(repr=False)

    @property
    def mean_frequency_per_mm(self) -> float:
        total = self.power.sum()
        return float(self.frequencies_per_mm @ self.power / total) if total else math.nan

    @property
    def peak_frequency_per_mm(self) -> float:
        return float(self.frequencies_per_mm[self.power.argmax()]) if self.power.any() else math.nan

    def cells(self) -> dict[str, str]:
        return {
            "Noise HU": f"{self.deviation_hu:.1f}",
            "Mean frequency per mm": f"{self.mean_frequency_per_mm:.3f}",
            "Peak per mm": f"{self.peak_frequency_per_mm:.3f}",
        }


@dataclass(frozen=True)
class Transfer:
    """A rod's contrast as it was measured, and the share of that which each frequency keeps."""

    contrast_hu: float
    frequencies_per_mm: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)

    @property
    def half_width_per_mm(self) -> float:
        """Where it first falls to a half, or else the highest frequency."""
        below = np.flatnonzero(self.values < 0.5)
        if not len(below):
            return float(self.frequencies_per_mm[-1])
        around = [below[0], below[0] - 1]
        return float(np.interp(0.5, self.values[around], self.frequencies_per_mm[around]))


def square(image: np.ndarray, row: int, column: int, side: int) -> np.ndarray:
    top, left = row - side // 2, column - side // 2
    return image[..., max(0, top) : top + side, max(0, left) : left + side]


def noise_power(regions: np.ndarray, grid: ImageGrid) -> NoisePower:
    """Of uniform (regions, rows, columns), each less the quadratic surface that fits it."""
    rows, columns = regions.shape[-2:]
    y, x = (axis.ravel() for axis in np.indices((rows, columns)) / max(rows, columns))
    surfaces = np.linalg.qr(np.stack([x**0, x, y, x * x, x * y, y * y], axis=1))[0]
    values = regions.reshape(-1, rows * columns).astype(float)
    noise = (values - values @ surfaces @ surfaces.T).reshape(-1, rows, columns)
    noise *= np.ptp(values, axis=1)[:, None, None] > 0  # or rounding would pass for noise
    plane = (np.abs(np.fft.fft2(noise)) ** 2).mean(axis=0) * grid.pixel_size_mm**2 / len(x)
    down = np.fft.fftfreq(rows, grid.row_spacing_mm)
    across = np.fft.fftfreq(columns, grid.column_spacing_mm)
    step = max(down[1], across[1])
    ring = (np.hypot(down[:, None], across) / step).round().astype(int).ravel()
    counts = np.bincount(ring)
    power = np.bincount(ring, plane.ravel())[counts > 0] / counts[counts > 0]
    return NoisePower(float(noise.std()), step * np.flatnonzero(counts), power)


def transfer(rod: np.ndarray, grid: ImageGrid, diameter_mm: float) -> Transfer:
    """The task transfer function, from the edge of a rod in the middle of a uniform picture."""
    y, x = map(centred_mm, rod.shape, (grid.row_spacing_mm, grid.column_spacing_mm))
    beyond, step = np.hypot(y[:, None], x) - diameter_mm / 2, EDGE_BIN * grid.finest_mm
    reach = EDGE_REACH * diameter_mm / 2
    near = np.abs(beyond) < reach
    # Each bin stands at the mean place of its pixels, which lie unevenly in it.
    _, bins, counts = np.unique(beyond[near] // step, return_inverse=True, return_counts=True)
    places, edge = (np.bincount(bins, each[near]) / counts for each in (beyond, rod))
    middles = (places[1:] + places[:-1]) / 2
    # Flat where the edge is, so that only the noise of the far ends is held down.
    taper = np.sin(np.pi * np.minimum(1 - np.abs(middles) / reach, 0.5)) ** 2
    spread = -np.diff(edge) * taper
    frequencies = np.linspace(0, 1 / grid.finest_mm, TRANSFER_POINTS)
    values = np.abs(np.exp(-2j * np.pi * frequencies[:, None] * middles) @ spread)
    values /= np.sinc(frequencies * step) ** 2  # binning and differencing blur too
    contrast = rod[beyond < -reach / 2].mean() - rod[near & (beyond > reach / 2)].mean()
    return Transfer(float(contrast), frequencies, values / (values[0] or 1))


def detectability(
    diameter_mm: float, contrast_hu: float, blur: Transfer, noise: NoisePower
) -> float:
    """d' of a disc, to an observer with a matched filter who does not prewhiten the noise."""
    f = np.linspace(0, noise.frequencies_per_mm[-1], 513)[1:]
    task = contrast_hu * diameter_mm * special.j1(np.pi * diameter_mm * f) / (2 * f)
    seen = (task * np.interp(f, blur.frequencies_per_mm, blur.values)) ** 2 * 2 * np.pi * f * f[0]
    variance = seen @ np.interp(f, noise.frequencies_per_mm, noise.power)
    return float(seen.sum() / math.sqrt(variance)) if variance else math.inf
