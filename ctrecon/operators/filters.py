"""Filtering along the detector, and the weight of each ray in a filtered back-projection."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ctrecon.geometry import ScanGeometry

FilterName = Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"]

# Each takes cycles per detector, from 0 to 1/2.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: 0.5 + 0.5 * np.cos(2 * np.pi * frequency),
}
# A gap between views this many times wider than any other is a missing wedge.
WEDGE_RATIO = 2.5
# A detector is set aside if its short side is under this share of its long one.
HALF_FAN_SHARE = 0.85
LIMITED_ARC_RAD = math.radians(160)


def padded_length(detectors: int) -> int:
    """An even length at which a circular convolution does not wrap around."""
    return 2 * next_fast_len(detectors, real=True)


def apply_filter(sinogram: Tensor, response: Tensor) -> Tensor:
    length = 2 * (response.shape[-1] - 1)
    filtered = torch.fft.irfft(torch.fft.rfft(sinogram, length) * response, length)
    return filtered[..., : sinogram.shape[-1]]


def ramp_response(
    geometry: ScanGeometry, name: FilterName = "ramp", pixel_mm: float = 0.0
) -> np.ndarray:
    """The band-limited ramp, sampled in space so that its mean is right (Kak and Slaney, 3.3).

    It stops at the Nyquist frequency of `pixel_mm`, beyond which only noise and streaks alias in.
    """
    length = padded_length(geometry.detectors)
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0)
    kernel[0] = 1 / 4
    if geometry.fan and geometry.fan.curved:
        step = geometry.detector_spacing_mm / geometry.fan.source_to_detector_mm
        kernel /= np.sinc(np.minimum(lag, geometry.detectors - 1) * step / np.pi) ** 2
    per_bin = np.fft.rfftfreq(length)
    per_pixel = per_bin * max(1, pixel_mm / geometry.ray_spacing_mm)
    # Bins as wide as a pixel would have averaged over it, and been interpolated across it.
    smoothing = (np.sinc(per_pixel) / np.sinc(per_bin)) ** 2
    window = WINDOWS[name](per_pixel) * smoothing * (per_pixel < 0.501)
    return np.fft.rfft(kernel).real * window / geometry.ray_spacing_mm


def ray_weights(geometry: ScanGeometry) -> np.ndarray:
    """Each ray's share of the angular integral, with lines that were measured twice shared out."""
    angles = np.array(geometry.angles_rad)
    if geometry.fan is None and not is_half_fan(geometry):
        return _angular_cells(angles, math.pi)[0][:, None].repeat(geometry.detectors, axis=1)
    cells, start, arc = _angular_cells(angles, math.tau)
    fan_angles = geometry.fan_angles_rad()
    weights = cells[:, None] * np.cos(fan_angles)
    if arc == math.tau:
        return weights * (_half_fan_shares(geometry) if is_half_fan(geometry) else 1 / 2)

    # Short scan: a line's two rays split it by a smooth window on the arc (Noo et al. 2002).
    def window(angle: np.ndarray) -> np.ndarray:
        along = (angle - start) % math.tau
        taper = min(arc / 2, max(2 * np.abs(fan_angles).max(), 4 * cells.mean()))
        return np.sin(np.pi / 2 * (np.minimum(along, arc - along) / taper).clip(0, 1)) ** 2

    own = window(angles[:, None])
    return weights * own / (own + window(angles[:, None] + np.pi - 2 * fan_angles) + 1e-12)


def is_half_fan(geometry: ScanGeometry) -> bool:
    """Whether a detector that is set aside sees, over a whole turn, as far as its longer side."""
    near, far = np.sort(np.abs(geometry.distances_mm()[[0, -1]]))
    return near < HALF_FAN_SHARE * far and is_whole_turn(geometry)


def is_whole_turn(geometry: ScanGeometry) -> bool:
    arc = _angular_cells(np.array(geometry.angles_rad), math.tau)[2]
    return arc == math.tau and not geometry.is_helical


def _half_fan_shares(geometry: ScanGeometry) -> np.ndarray:
    """A line's two rays split it by a window that rises from the detector's short end."""
    distances = geometry.distances_mm() * -np.sign(geometry.center_offset_mm)
    near, far = max(-distances.min(), geometry.ray_spacing_mm / 2), distances.max()
    taper = min(2 * near, far - near, far / 4)
    own, opposite = (
        np.sin(np.pi / 2 * ((near + side) / taper).clip(0, 1)) ** 2
        for side in (distances, -distances)
    )
    return own / (own + opposite)


def filtering_detector(geometry: ScanGeometry) -> tuple[ScanGeometry, tuple[int, int]]:
    """A half fan's filtered views reach as far on its short side: that detector and its margins."""
    if not is_half_fan(geometry):
        return geometry, (0, 0)
    lacking = round(2 * geometry.center_offset_mm / geometry.detector_spacing_mm)
    margins = max(0, -lacking), max(0, lacking)
    return geometry.widened(*margins), margins


def covered_arc_rad(geometry: ScanGeometry) -> float:
    """How much of a half turn the views cover, leaving out a missing wedge."""
    return _angular_cells(np.array(geometry.angles_rad), math.pi)[2]


def is_limited_arc(geometry: ScanGeometry) -> bool:
    return covered_arc_rad(geometry) < LIMITED_ARC_RAD


def _angular_cells(angles: np.ndarray, period: float) -> tuple[np.ndarray, float, float]:
    """The angle that each view stands for, and the start and length of the arc they cover."""
    order = np.argsort(angles % period)
    ordered = angles[order] % period
    gaps = np.diff(ordered, append=ordered[0] + period)
    widest, start, arc = gaps.argmax(), 0.0, period
    others = np.delete(gaps, widest)
    others = others[others > 1e-6]
    if len(others) and gaps[widest] > WEDGE_RATIO * others.max():
        gaps[widest] = np.median(others)
        start, arc = ordered[(widest + 1) % len(gaps)] - gaps[widest] / 2, gaps.sum()
    cells = np.empty_like(gaps)
    cells[order] = (gaps + np.roll(gaps, 1)) / 2
    return cells, start, arc
