"""From a measured sinogram to the solvers' data: dead rays, the noise and the model's error."""

import math

import numpy as np
from scipy import ndimage, optimize

from ctrecon.errors import InputError
from ctrecon.scan import Scan

# What a pixel grid cannot represent, as a deviation in solver units times pixels.
MODEL_ERROR = 0.02
# The share of the sinogram's curvature that adds to it: the grid is worst at sharp edges.
EDGE_ERROR = 0.035
DEAD_RAY_DEVIATION = 10.0
NOISE_BINS = 8
MIN_RAYS_A_BIN = 50
# A fourth difference all but removes the anatomy, and has unit gain on white noise.
FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
MEDIAN_OF_SQUARED_NORMAL = 0.4549


def prepare_rays(sinogram: np.ndarray, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The data and their variance in solver units, which is zero for exact data."""
    dead = ~np.isfinite(sinogram)
    sinogram = fill_dead_rays(sinogram)
    if scan.ideal and scan.photons == math.inf and not dead.any():
        return sinogram / scan.attenuation_per_unit, np.zeros_like(sinogram)
    floor, per_count = estimate_noise(sinogram) if scan.photons is None else (0, 1 / scan.photons)
    smoothed = ndimage.uniform_filter1d(sinogram, 3, mode="nearest")
    variance = (floor + per_count * _attenuation_factor(smoothed)) / scan.attenuation_per_unit**2
    y, pixel = sinogram / scan.attenuation_per_unit, scan.grid.pixel_size_mm
    if not scan.ideal:
        y = match_resolution(y, scan)
        curvature = ndimage.correlate1d(y, [1, -2, 1], mode="nearest")
        edges = ndimage.uniform_filter1d(curvature**2, 3, mode="nearest").clip(min=0)
        variance = variance + (MODEL_ERROR * pixel) ** 2 + EDGE_ERROR**2 * edges
    variance = np.maximum(variance, (1e-3 * pixel) ** 2) + dead * (DEAD_RAY_DEVIATION * pixel) ** 2
    return y.astype(np.float32), variance.astype(np.float32)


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
    roughness = ndimage.correlate1d(sinogram.astype(float), FOURTH_DIFFERENCE)[:, 2:-2] ** 2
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


def match_resolution(y: np.ndarray, scan: Scan) -> np.ndarray:
    """Blur the data as much as the model blurs beyond what the scan did.

    A detector averages over its width. The model averages over a pixel and then interpolates
    between pixels, so it would over-sharpen the image to fit data that are left as they are.
    """
    angle, _ = scan.geometry.lines()
    pixel, spacing = scan.grid.pixel_size_mm, scan.geometry.ray_spacing_mm
    interpolation = np.maximum(np.cos(angle) ** 2, np.sin(angle) ** 2) / 6
    source = scan.source_pixel_size_mm or 0
    excess = pixel**2 * (1 / 12 + interpolation) - spacing**2 / 12 - source**2 / 6
    remaining = excess.clip(min=0) / spacing**2
    passes = math.ceil(remaining.max() / 0.25)
    for _ in range(passes):
        y = y + remaining / (2 * passes) * ndimage.correlate1d(y, [1, -2, 1], mode="nearest")
    return y


def _attenuation_factor(line_integrals: np.ndarray) -> np.ndarray:
    return np.exp(line_integrals.clip(-5, 25).astype(float))
