"""A geometry's rays in space, from the conventions that `ctrecon.geometry` states."""

import numpy as np


def ends(geometry):
    """The sources, (1, views, 1, 3), and the pixels, (rows, views, detectors, 3)."""
    angles, fan = np.array(geometry.angles_rad)[:, None], geometry.fan

    def point(across, depth, z):
        x = across * np.cos(angles) - depth * np.sin(angles)
        y = across * np.sin(angles) + depth * np.cos(angles)
        return np.stack(np.broadcast_arrays(x, y, z), axis=-1)

    source, detector = (shifts.T[..., None] for shifts in geometry.shifts_mm)
    across, depth = geometry.detector_positions_mm(), fan.source_to_detector_mm
    if fan.curved:
        across, depth = depth * np.sin(across / depth), depth * np.cos(across / depth)
    z = geometry.cone.row_positions_mm()[:, None, None]
    return (
        point(source[0], source[1] - fan.source_distance_mm, source[2])[None],
        point(across + detector[0], depth + detector[1] - fan.source_distance_mm, z + detector[2]),
    )


def fitted(array, found):
    """An array of (rows, views, detectors, ...), flipped as a `FileGeometry` asks."""
    return np.asarray(array)[:: 1 - 2 * found.reverses_rows, :, :: 1 - 2 * found.reverses_detectors]
