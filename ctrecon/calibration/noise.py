"""How far each ray can be trusted: dead rays, photon noise and the pixel model's error."""

import math

import numpy as np
from scipy import ndimage, optimize

from ctrecon.calibration.lines import curvature, mean_of_three, sampled
from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry

# What a pixel grid cannot represent, as a deviation in solver units times pixels.
MODEL_ERROR = 0.02
# The share of the sinogram's curvature that adds to it: the grid is worst at sharp edges.
EDGE_ERROR, ROW_ERROR = 0.035, 0.02
NOISE_BINS = 8
MIN_RAYS_A_BIN = 50
# A fourth difference all but removes the anatomy, and has unit gain on white noise.
FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
MEDIAN_OF_SQUARED_NORMAL = 0.4549


def photon_variance(lines: np.ndarray, floor: float, per_count: np.ndarray | float) -> np.ndarray:
    """Of each line integral of one row, from what `estimate_noise` gives."""
    variance = _attenuation_factor(mean_of_three(lines))
    variance *= per_count
    variance += floor
    return variance


def photons_at_thick_rays(lines: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """The usual count before and behind the thicker half of the object, as the noise implies."""
    lines, variance = sampled(lines), sampled(variance).astype(float)
    thick = lines >= min(np.quantile(lines, 0.995) / 2, lines.max())
    behind = 1 / np.maximum(variance[thick], 1e-30)
    return float(np.median(behind * _attenuation_factor(lines[thick]))), float(np.median(behind))


def model_variance(y: np.ndarray, pixel_mm: float, rows_a_slice: float = 0.0) -> np.ndarray:
    """What a pixel grid cannot represent of data in solver units; for a cone, along z too."""
    variance = np.empty_like(y)
    for index, row in enumerate(y):
        edges = mean_of_three(curvature(row) ** 2).clip(min=0)
        variance[index] = (MODEL_ERROR * pixel_mm) ** 2 + EDGE_ERROR**2 * edges
    if rows_a_slice:
        across = curvature(y, axis=0)
        across *= ROW_ERROR * max(1, rows_a_slice) ** 2
        variance += np.square(across, out=across)
    return variance


def fill_dead_rays(sinogram: np.ndarray) -> np.ndarray:
    """Interpolate dead rays along the detector, and whole dead views across views."""
    if not np.isfinite(sinogram).any():
        raise InputError("a slice has no valid ray; leave it out with --slices")
    filled = sinogram.copy()
    for lines in (filled, filled.T):
        for index in np.flatnonzero(~np.isfinite(lines).all(axis=1)):
            line = lines[index]
            if (alive := np.isfinite(line)).any():
                line[~alive] = np.interp(np.flatnonzero(~alive), np.flatnonzero(alive), line[alive])
    return filled


def estimate_noise(sinogram: np.ndarray) -> tuple[float, float]:
    """Fit variance = floor + exp(line integral) / photons, and return (floor, 1 / photons).

    Anatomy only ever adds to a sinogram's roughness, so the fit is the highest curve that stays
    below the roughness at every level of attenuation.
    """
    sinogram = sampled(sinogram).astype(float)
    roughness = ndimage.correlate1d(sinogram, FOURTH_DIFFERENCE)[:, 2:-2] ** 2
    level = _attenuation_factor(ndimage.uniform_filter1d(sinogram, 5))[:, 2:-2]
    # Padded or clipped rays say nothing of the noise.
    repeated = sinogram == np.roll(sinogram, 1, axis=1)
    varying = ~ndimage.maximum_filter1d(repeated, 5)[:, 2:-2]
    roughness, level = roughness[varying], level[varying]
    bins = min(NOISE_BINS, len(level) // MIN_RAYS_A_BIN)
    if not bins:
        return 0.0, 0.0
    groups = np.array_split(np.argsort(level), bins)
    levels = np.array([np.median(level[group]) for group in groups])
    per_level = np.array([np.median(roughness[group] / level[group]) for group in groups])
    variances = np.maximum(per_level * levels / MEDIAN_OF_SQUARED_NORMAL, 1e-30)
    shares = np.stack([np.ones(bins), levels], axis=1) / variances[:, None]
    scale = shares.max(axis=0)
    fit = optimize.linprog(-(shares / scale).sum(axis=0), shares / scale, np.ones(bins))
    floor, per_count = fit.x / scale
    return float(floor), float(per_count)


def match_resolution(
    y: np.ndarray, geometry: ScanGeometry, pixel_mm: float, source_pixel_mm: float
) -> np.ndarray:
    """Blur the data as much as the model blurs beyond what the scan did.

    A detector averages over its width. The model averages over a pixel and then interpolates
    between pixels, so it would over-sharpen the image to fit data that are left as they are.
    """
    angle, spacing = geometry.lines()[0].astype(y.dtype), geometry.ray_spacing_mm
    interpolation = (1 + np.abs(np.cos(2 * angle))) / 12  # a sixth of the larger of cos² and sin²
    excess = pixel_mm**2 * (1 / 12 + interpolation) - spacing**2 / 12 - source_pixel_mm**2 / 6
    remaining = excess.clip(min=0) / spacing**2
    passes, y = math.ceil(remaining.max() / 0.25), y.copy()
    for row in y.reshape(-1, *geometry.shape):
        for _ in range(passes):
            row += remaining / (2 * passes) * curvature(row)
    return y


def match_thickness(y: np.ndarray, joined: int) -> np.ndarray:
    """Rows that were joined hold more detail along z than interpolated slices do, so blur them."""
    return y + (1 - joined**-2) / 12 * curvature(y, axis=0) if joined > 1 else y


def _attenuation_factor(line_integrals: np.ndarray) -> np.ndarray:
    return np.exp(line_integrals.clip(-5, 25))
