"""The MCG paper's inpainting masks, scaled from its 256 pixels. True is missing."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw

from ctrecon.errors import InputError
from ctrecon.support.seeds import MASK_STREAM, entropy
from ctrecon.support.tables import suggestion

RANDOM_SHARE = 0.92
STROKES, STROKE_CORNERS = 3, 4

Shape = tuple[int, int]


def _box(shape: Shape, random: np.random.Generator) -> np.ndarray:
    """Half of each side, at least a sixteenth from each edge."""
    missing = np.zeros(shape, bool)
    top, left = (random.integers(n // 16, n - n // 2 - n // 16 + 1) for n in shape)
    missing[top : top + shape[0] // 2, left : left + shape[1] // 2] = True
    return missing


def _random(shape: Shape, random: np.random.Generator) -> np.ndarray:
    count = shape[0] * shape[1]
    return random.permutation(count).reshape(shape) < round(RANDOM_SHARE * count)


def _strokes(shape: Shape, random: np.random.Generator) -> np.ndarray:
    canvas = Image.new("1", shape[::-1])
    for _ in range(STROKES):
        turns = random.normal(0, 0.2, (STROKE_CORNERS, 2)).cumsum(axis=0)
        corners = (random.uniform(0.2, 0.8, 2) + turns).clip(0.05, 0.95) * canvas.size
        width = max(1, round(random.uniform(0.06, 0.14) * min(shape)))
        ImageDraw.Draw(canvas).line([tuple(c) for c in corners.tolist()], 1, width, joint="curve")
    return np.array(canvas, bool)


MASKS: dict[str, Callable[[Shape, np.random.Generator], np.ndarray]] = {
    "box": _box,
    "extreme": lambda shape, random: ~_box(shape, random),
    "random": _random,
    "strokes": _strokes,
}


def draw_mask(kind: str, shape: Shape, seed: int, key: int = 0) -> np.ndarray:
    if kind not in MASKS:
        raise InputError(f"unknown mask {kind!r}; {suggestion(kind, MASKS)}")
    return MASKS[kind](shape, np.random.default_rng(entropy((seed, MASK_STREAM, key))))
