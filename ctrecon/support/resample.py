"""Resizing by area averaging, which keeps the field of view and the total attenuation."""

import numpy as np


def resize(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Give each new pixel the mean of the area that it covers, on the last two axes."""
    for axis, size in zip((-2, -1), shape, strict=True):
        if image.shape[axis] != size:
            image = _resize_last_axis(image.swapaxes(axis, -1), size).swapaxes(axis, -1)
    return np.ascontiguousarray(image, dtype=np.float32)


def central_square(image: np.ndarray, size: int) -> np.ndarray:
    side = min(image.shape[-2:])
    top, left = ((length - side) // 2 for length in image.shape[-2:])
    return resize(image[..., top : top + side, left : left + side], (size, size))


def _resize_last_axis(values: np.ndarray, size: int) -> np.ndarray:
    length = values.shape[-1]
    edges = np.linspace(0, length, size + 1)
    cell = np.minimum(edges.astype(int), length - 1)
    running = np.cumsum(values, axis=-1, dtype=np.float64)
    integral = running[..., cell] - (cell + 1 - edges) * values[..., cell]
    return np.diff(integral, axis=-1) * (size / length)
