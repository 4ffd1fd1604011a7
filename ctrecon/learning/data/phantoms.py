"""Made-up phantoms and implants, whose edges are sharper and whose insides flatter than tissue."""

import math

import numpy as np

from ctrecon.support.seeds import log_uniform
from ctrecon.units import AIR_HU

# Distances are in half widths of the image.
BODY_RADIUS, INSERT_RADIUS, SHELL = (0.55, 0.9), (0.012, 0.4), (0.015, 0.1)
MOST_INSERTS, SHELL_SHARE, ROUND_SHARE, SQUARE_SHARE = 14, 0.5, 0.4, 0.15
WATER_SHARE, BODY_HU, SHELL_HU, CONTRAST_HU = 0.6, (-700, 400), (100, 1500), (10, 1500)
IMPLANT_RADIUS_MM, IMPLANT_HU, MOST_IMPLANTS = (3, 14), (5000, 14000), 2


def phantom(slices: int, side: int, random: np.random.Generator) -> np.ndarray:
    """HU of a body with rods and balls in it, and half of the time a shell around it."""
    hu = np.full((slices, side, side), AIR_HU, np.float32)

    def paint(distance: np.ndarray, radius: float | np.ndarray, value: float) -> None:
        hu[:] += (value - hu) * np.clip((radius - distance) * side / 2 + 0.5, 0, 1)

    body, radius = (
        _distance(side, random.uniform(-0.08, 0.08, 2), random),
        log_uniform(BODY_RADIUS, random),
    )
    if random.random() < SHELL_SHARE:
        paint(body, radius, random.uniform(*SHELL_HU))
        radius -= log_uniform(SHELL, random)
    inside_hu = 0 if random.random() < WATER_SHARE else random.uniform(*BODY_HU)
    paint(body, radius, inside_hu)
    for _ in range(random.integers(MOST_INSERTS + 1)):
        own = log_uniform(INSERT_RADIUS, random)
        distance = _distance(side, 0.6 * (radius - own) * random.uniform(-1, 1, 2), random)
        heights = (np.arange(slices) - random.uniform(0, slices)) * random.choice([0, 0.04])
        value = inside_hu + random.choice([-1, 1]) * log_uniform(CONTRAST_HU, random)
        paint(np.hypot(distance, heights[:, None, None]), own, max(value, AIR_HU))
    return hu


def with_implants(hu: np.ndarray, pixel_mm: float, random: np.random.Generator) -> np.ndarray:
    """A copy of (slices, side, side) with rods of metal in the body."""
    hu, side, body = hu.copy(), hu.shape[-1], np.argwhere(hu[0] > 0)
    for site in random.choice(body, random.integers(MOST_IMPLANTS) + 1) if len(body) else ():
        distance = _distance(side, (site + 0.5) * 2 / side - 1, random) * side / 2
        inside = np.clip(log_uniform(IMPLANT_RADIUS_MM, random) / pixel_mm - distance + 0.5, 0, 1)
        hu += (random.uniform(*IMPLANT_HU) - hu) * inside
    return hu


def _distance(side: int, centre: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """From `centre`, by a measure whose circles are discs, ellipses or rectangles."""
    y, x = (np.indices((side, side)) + 0.5) * 2 / side - 1 - centre[:, None, None]
    turned = (x + 1j * y) * np.exp(1j * random.uniform(0, math.pi))
    stretch = 1 if random.random() < ROUND_SHARE else random.uniform(1, 1.8)
    along, across = np.abs(turned.real), stretch * np.abs(turned.imag)
    if random.random() < SQUARE_SHARE:
        return math.sqrt(2) * np.maximum(along, across)
    return np.hypot(along, across)
