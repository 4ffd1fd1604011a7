"""From a detector's raw values to line integrals, and from its bins to the image's."""

from dataclasses import replace

import numpy as np
import torch
from scipy import fft, ndimage
from torch.nn import functional

from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid

# Rays are air if their signal is within this share of the brightest's.
AIR_WITHIN = 0.15


def line_integrals(counts: np.ndarray, flat: np.ndarray | float) -> np.ndarray:
    """A ray with no counts is dead, and becomes NaN."""
    with np.errstate(all="ignore"):
        return np.where((counts > 0) & (flat > 0), np.log(flat / counts.astype(float)), np.nan)


def air_level(counts: np.ndarray) -> float:
    """The usual counts of the brightest rays, for a scan that has no flat field."""
    smoothed = ndimage.median_filter(np.nan_to_num(counts, posinf=0), 5, axes=(-1,))
    return float(np.median(smoothed[smoothed >= (1 - AIR_WITHIN) * np.quantile(smoothed, 0.99)]))


def bins_a_pixel(geometry: ScanGeometry, grid: ImageGrid) -> int:
    side_mm = grid.finest_mm
    return max(1, int(side_mm / geometry.ray_spacing_mm + 0.01))


def _spare_bins(detectors: int, factor: int) -> tuple[int, int]:
    spare = -detectors % factor
    return spare // 2, spare - spare // 2


def binned(values: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each `factor` detectors of (..., detectors)."""
    if factor == 1:
        return values
    margins = [(0, 0)] * (values.ndim - 1) + [_spare_bins(values.shape[-1], factor)]
    padded = np.pad(values, margins, "edge")
    return np.mean([padded[..., start::factor] for start in range(factor)], axis=0)


def binned_geometry(geometry: ScanGeometry, factor: int) -> ScanGeometry:
    whole = geometry.widened(*_spare_bins(geometry.detectors, factor))
    spacing = factor * whole.detector_spacing_mm
    return replace(whole, detectors=whole.detectors // factor, detector_spacing_mm=spacing)


def from_skimage_centre(lines: np.ndarray, geometry: ScanGeometry, grid: ImageGrid) -> np.ndarray:
    """Parallel views about pixel and bin N // 2, moved to be about the middle of each."""
    rows, columns, bins = (n // 2 - (n - 1) / 2 for n in (*grid.shape, geometry.detectors))
    angles = np.array(geometry.angles_rad)[:, None]
    x_mm, y_mm = columns * grid.column_spacing_mm, -rows * grid.row_spacing_mm
    shift = (x_mm * np.cos(angles) + y_mm * np.sin(angles)) / geometry.detector_spacing_mm - bins
    return shifted(lines, shift)


def resampled(view: np.ndarray, places: np.ndarray) -> np.ndarray:
    """At (..., 2) columns and rows from its middle. Its edges stand in for what is beyond them."""
    grid = torch.tensor(places * 2 / view.shape[::-1], dtype=torch.float32)
    values = torch.tensor(np.ascontiguousarray(view))[None, None]
    return functional.grid_sample(values, grid[None], "bicubic", "border", False)[0, 0].numpy()


def shifted(lines: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Along the last axis. A shift of phase neither blurs the data nor colours their noise."""
    count = lines.shape[-1]
    mirrored = fft.rfft(np.concatenate([lines, lines[..., ::-1]], axis=-1))
    phase = np.exp(-2j * np.pi * fft.rfftfreq(2 * count) * by)
    return fft.irfft(mirrored * phase)[..., :count]
