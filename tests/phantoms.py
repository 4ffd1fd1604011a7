"""Ellipses, whose sinograms are known exactly. Nothing here uses the product's geometry code."""

import numpy as np

from ctrecon.grids import ImageGrid

# Value, centre x and y, half axes, and rotation; in millimetres and radians.
ELLIPSES = [(1.0, 2, -3, 34, 25, 0.4), (0.8, 14, 6, 8, 5, -0.7), (-0.5, -12, -8, 6, 9, 0)]


def disc(radius, x=0.0, y=0.0, value=1.0):
    return [(value, x, y, radius, radius, 0)]


def draw(ellipses, grid, fineness=8):
    def centres(count, spacing):
        return (np.arange(count * fineness) - (count * fineness - 1) / 2) * spacing / fineness

    x = centres(grid.columns, grid.column_spacing_mm)
    y = -centres(grid.rows, grid.row_spacing_mm)[:, None]
    image = 0
    for value, x0, y0, a, b, turn in ellipses:
        u = (x - x0) * np.cos(turn) + (y - y0) * np.sin(turn)
        v = (y - y0) * np.cos(turn) - (x - x0) * np.sin(turn)
        image = image + value * ((u / a) ** 2 + (v / b) ** 2 <= 1)
    blocks = image.reshape(grid.rows, fineness, grid.columns, fineness)
    return blocks.mean(axis=(1, 3)).astype(np.float32)


def sinogram(ellipses, geometry):
    """Chord lengths of the rays from each source point to each detector."""
    angle = np.array(geometry.angles_rad)[:, None]
    along, forward = np.exp(1j * angle), 1j * np.exp(1j * angle)
    index = np.arange(geometry.detectors) - (geometry.detectors - 1) / 2
    position = index * geometry.detector_spacing_mm - geometry.center_offset_mm
    if fan := geometry.fan:
        reach = fan.source_distance_mm + fan.detector_distance_mm
        start = -fan.source_distance_mm * forward
        direction = forward * reach + along * position
        if fan.curved:
            direction = forward * np.cos(position / reach) + along * np.sin(position / reach)
    else:
        start, direction = along * position, forward + 0 * position
    total = 0
    for value, x0, y0, a, b, turn in ellipses:
        p = (start - complex(x0, y0)) * np.exp(-1j * turn)
        d = direction / np.abs(direction) * np.exp(-1j * turn)
        p, d = (z.real / a + 1j * z.imag / b for z in (p, d))
        squared = np.abs(d) ** 2 - (p * d.conj()).imag ** 2
        total = total + value * 2 * np.sqrt(squared.clip(min=0)) / np.abs(d) ** 2
    return total.astype(np.float32)


def body_hu(slices, size=32):
    """Water with a dense and a light inclusion, which grow from slice to slice."""
    grid = ImageGrid(size, size, 80 / size, 80 / size)
    shapes = ([*ELLIPSES, *disc(2 + index / slices, 0, 12, 0.5)] for index in range(slices))
    return np.array([(1000 * draw(ellipses, grid) - 1000).round() for ellipses in shapes])


def relative_error(found, wanted):
    return np.linalg.norm(np.asarray(found) - np.asarray(wanted)) / np.linalg.norm(wanted)
