"""The noise of a CT image: making it from rays, measuring its spectrum, and giving it one.

A spectrum is a function of cycles per pixel, whose mean over all frequencies is the variance.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ctrecon.geometry import ScanGeometry, even_angles_rad
from ctrecon.grids import ImageGrid, Region, centred_mm
from ctrecon.operators.filters import apply_filter, padded_length
from ctrecon.operators.joseph import JosephRadon
from ctrecon.units import AIR_HU, MAX_HU, WATER_ATTENUATION_PER_MM

Spectrum = Callable[[np.ndarray], np.ndarray]

# Rays this many pixels apart carry noise up to the corners of an image's spectrum.
RAY_SPACING = 0.7
COARSE_PIXELS, RINGS = 128, 24
# A bow-tie is as thick as it gets at this distance from the axis.
BOW_TIE_MM = 200.0
BLOCK_MM, BLOCK_PIXELS, SMALLEST_BLOCK = 18.0, (12, 32), 6
TISSUE_HU = 250
FEWEST_BLOCKS = 5
# A block counts as flat while its variance is within this factor of the flattest ones'.
FLAT_FACTOR = 1.8


def rays_through(part: ImageGrid, views: int) -> ScanGeometry:
    """Parallel rays that cover `part`, about its own middle."""
    spacing = RAY_SPACING * part.finest_mm
    return ScanGeometry(even_angles_rad(views), math.ceil(part.diagonal_mm / spacing), spacing)


def ray_depths(
    hu: np.ndarray, grid: ImageGrid, rays: ScanGeometry, middle_mm: tuple[float, float] = (0, 0)
) -> tuple[np.ndarray, np.ndarray]:
    """How much the patient attenuates each ray, and a bow-tie whose thickest is 1.

    The rays are laid about the point `middle_mm` of the slice.
    """
    coarse, (x_mm, y_mm) = grid.resized(min(COARSE_PIXELS, max(grid.shape))), middle_mm
    middles = (
        ((np.arange(n) + 0.5) * of / n).astype(int)
        for n, of in zip(coarse.shape, hu.shape, strict=True)
    )
    hu = hu[np.ix_(*middles)].astype(np.float32)
    attenuation = WATER_ATTENUATION_PER_MM * (1 - hu.clip(AIR_HU, MAX_HU) / AIR_HU)
    step = max(1, round(coarse.finest_mm / rays.detector_spacing_mm / 2))
    count, spacing = math.ceil(rays.detectors / step), step * rays.detector_spacing_mm
    few = ScanGeometry(rays.angles_rad[::2], count, spacing)
    seen = Region(*coarse.shape, coarse.row_spacing_mm, coarse.column_spacing_mm, (-x_mm, -y_mm))
    lines = np.asarray(JosephRadon(seen, few)(attenuation))
    spare = count * step - rays.detectors
    lines = lines.repeat(step, axis=1)[:, spare // 2 :][:, : rays.detectors]
    lines = lines.repeat(2, axis=0)[: rays.views]
    angles = np.array(rays.angles_rad)[:, None]
    from_axis = centred_mm(rays.detectors, rays.detector_spacing_mm)
    from_axis = from_axis + x_mm * np.cos(angles) + y_mm * np.sin(angles)
    return lines, np.minimum((from_axis / BOW_TIE_MM) ** 2, 1).astype(np.float32)


def back_projected(noise: np.ndarray, rays: ScanGeometry, part: ImageGrid) -> np.ndarray:
    """Sinograms of noise as images with its streaks and its spread, but with a flat spectrum."""
    frequency = np.fft.rfftfreq(padded_length(rays.detectors))
    response = torch.tensor(np.sqrt(frequency) / np.sinc(frequency) ** 2, dtype=torch.float32)
    rows = apply_filter(torch.from_numpy(noise), response).contiguous()
    images = JosephRadon(part, rays).smear(rows, rays).numpy()
    # Aliasing leaves too much at high frequencies.
    at = frequencies(images.shape) * RINGS
    ring, spectra = at.round().astype(int).ravel(), fft.rfft2(images)
    counts = np.bincount(ring)
    power = np.bincount(ring, (np.abs(spectra) ** 2).mean(axis=0).ravel())[counts > 0]
    level = np.interp(at, np.flatnonzero(counts), power / counts[counts > 0])
    return fft.irfft2(spectra / np.sqrt(level + 1e-30), images.shape[1:]).astype(np.float32)


def frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Of `rfft2`, in cycles per pixel."""
    return np.hypot(fft.fftfreq(shape[-2])[:, None], fft.rfftfreq(shape[-1])).astype(np.float32)


def filtered(images: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """`gain` is given at the `frequencies`."""
    return fft.irfft2(fft.rfft2(images) * gain, images.shape[-2:]).astype(np.float32)


def kernel_spectrum(width: float, order: float = 2, boost: float = 0, slope: float = 1) -> Spectrum:
    """Of FBP with a smooth window, and the `boost` of a sharp kernel. Its variance is 1."""

    def power(frequency: np.ndarray) -> np.ndarray:
        share = frequency / width
        return frequency**slope * ((1 + boost * share**2) * np.exp(-(share**order))) ** 2

    mean = power(frequencies((32, 32))).mean()
    return lambda frequency: power(frequency) / mean


def is_painted(image: np.ndarray) -> np.ndarray:
    """Pixels in a square of nine equal ones, as in padding or a mask. They have no noise."""
    is_even = ndimage.maximum_filter(image, 3) == ndimage.minimum_filter(image, 3)
    return ndimage.maximum_filter(is_even, 3)


def own_spectrum(hu: np.ndarray, pixel_mm: float, unit: np.ndarray | None = None) -> Spectrum:
    """That of a slice's noise, from the small squares of its tissue that hold the least anatomy.

    `unit` is noise that is spread as the slice's is. The spectrum is then per its variance.
    """
    side = int(min(np.clip(round(BLOCK_MM / pixel_mm), *BLOCK_PIXELS), *hu.shape))
    if side < SMALLEST_BLOCK:
        return np.zeros_like

    def squares(image: np.ndarray) -> np.ndarray:
        return sliding_window_view(image, (side, side))[:: side // 2, :: side // 2]

    # Padding and clipped air hold one value, and say nothing of the noise.
    blocks = squares(hu.astype(np.float32))
    middles = blocks[..., side // 2, :]
    is_usable = (middles == middles.min(axis=-1, keepdims=True)).mean(axis=-1) < 0.5
    is_tissue = is_usable & (np.abs(middles.mean(axis=-1)) < TISSUE_HU)
    places = is_tissue if is_tissue.sum() >= FEWEST_BLOCKS else is_usable
    if not places.any():
        return np.zeros_like
    blocks = blocks[places]
    scales = np.ones(len(blocks)) if unit is None else squares(unit)[places].var(axis=(1, 2))
    levels = blocks.var(axis=(1, 2)) / scales
    is_flat = levels <= FLAT_FACTOR * np.median(np.sort(levels)[:FEWEST_BLOCKS])
    return _mean_spectrum(blocks[is_flat] / np.sqrt(scales[is_flat, None, None]))


def _mean_spectrum(blocks: np.ndarray) -> Spectrum:
    side = blocks.shape[-1]
    window = np.outer(*2 * [np.hanning(side + 2)[1:-1]])
    means = (blocks * window).sum(axis=(1, 2), keepdims=True) / window.sum()
    power = np.abs(fft.rfft2((blocks - means) * window)) ** 2 / (window**2).sum()
    ring = (frequencies(window.shape) * side).round().astype(int).ravel()
    levels = np.bincount(ring, power.mean(axis=0).ravel()) / np.bincount(ring)
    levels[:2] = np.minimum(levels[:2], [0, levels[2] / 2])  # anatomy hides the ramp's start
    at = np.arange(len(levels)) / side
    return lambda frequency: np.interp(frequency, at, levels).astype(np.float32)
