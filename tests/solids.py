"""Ellipsoids, whose cone-beam views are known exactly. None of the product's geometry is used."""

import numpy as np


def sphere(radius, x=0.0, y=0.0, z=0.0, value=1.0):
    return [(value, (x, y, z), (radius,) * 3)]


def centres(count, spacing, fineness=1):
    return (np.arange(count * fineness) - (count * fineness - 1) / 2) * spacing / fineness


def draw(ellipsoids, volume, fineness=3):
    slices, rows, columns = volume.shape
    x = centres(columns, volume.plane.column_spacing_mm, fineness)
    y = -centres(rows, volume.plane.row_spacing_mm, fineness)[:, None]
    z = centres(slices, volume.slice_spacing_mm, fineness)[:, None, None] + volume.center_mm
    image = 0
    for value, (x0, y0, z0), (a, b, c) in ellipsoids:
        inside = ((x - x0) / a) ** 2 + ((y - y0) / b) ** 2 <= 1 - ((z - z0) / c) ** 2
        image = image + np.float32(value) * inside
    blocks = image.reshape(slices, fineness, rows, fineness, columns, fineness)
    return blocks.mean(axis=(1, 3, 5), dtype=np.float32)


def views(ellipsoids, geometry):
    """Chord lengths of (rows, views, detectors)."""
    fan, cone = geometry.fan, geometry.cone
    angle = np.array(geometry.angles_rad)[:, None, None]
    along = np.concatenate([np.cos(angle), np.sin(angle), 0 * angle], axis=-1)
    forward = np.concatenate([-np.sin(angle), np.cos(angle), 0 * angle], axis=-1)
    up = np.array([0, 0, 1])

    def moved(shifts):
        across, depth, z = np.array(shifts or [(0, 0, 0)]).T[:, :, None, None]
        return across * along + depth * forward + z * up

    u = centres(geometry.detectors, geometry.detector_spacing_mm)[:, None]
    u, reach = u - geometry.center_offset_mm, fan.source_distance_mm + fan.detector_distance_mm
    v = centres(cone.rows, cone.row_spacing_mm)[:, None, None, None] - cone.row_offset_mm
    focus = -fan.source_distance_mm * forward
    ray = forward * reach + along * u
    if fan.curved:
        ray = reach * (forward * np.cos(u / reach) + along * np.sin(u / reach))
    start = focus + moved(cone.source_shifts_mm)
    direction = focus + ray + v * up + moved(cone.detector_shifts_mm) - start
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    total = 0
    for value, centre, axes in ellipsoids:
        p, d = (start - centre) / axes, direction / axes
        squared = (p * d).sum(-1) ** 2 - (d * d).sum(-1) * ((p * p).sum(-1) - 1)
        total = total + value * 2 * np.sqrt(squared.clip(min=0)) / (d * d).sum(-1)
    return total.astype(np.float32)
