"""Source and detector as vectors for each view, and the `ScanGeometry` that has the same rays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import ConeBeam, FanBeam, ScanGeometry, Shifts
from ctrecon.grids import centred_mm

# How far a pixel may lie from where the geometry puts it, before the views are resampled.
MISPLACED_PIXELS = 0.1
# How far past the outermost row that row may stand in for what was not measured.
GUESSED_ROWS = 1.5
# Shifts that all stay below this are rounding, as in a table of six digits.
NO_SHIFT_PIXELS = 0.01


@dataclass(frozen=True)
class FileGeometry:
    """A geometry, and which axes of the data must be reversed to fit it.

    If the detector was not upright, the data must first be resampled: `places` gives for a view the
    column and the row, from its middle, at which each of the geometry's rays was measured.
    """

    geometry: ScanGeometry
    reverses_detectors: bool
    reverses_rows: bool
    places: Callable[[int], np.ndarray] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Poses:
    """Each is (views, 3), in mm along our x, y and z. The steps lead from a pixel to the next.

    `middles` are the detector's. With a `radius_mm` it is a cylinder, which the steps touch there.
    """

    sources: np.ndarray
    middles: np.ndarray
    column_steps: np.ndarray
    row_steps: np.ndarray
    radius_mm: float = 0.0


def shift_table(shifts_mm: np.ndarray, pixel_mm: float) -> Shifts:
    """Empty if they are no more than rounding, so that a plain orbit stays plain."""
    if np.abs(shifts_mm).max() <= NO_SHIFT_PIXELS * pixel_mm:
        return ()
    return tuple(map(tuple, shifts_mm.tolist()))


def fit_geometry(poses: Poses, rows: int, detectors: int, path: Path) -> FileGeometry:
    """An upright detector with shifts, in the place of one that may be rolled or tilted."""
    width_mm, height_mm = (_spacing_mm(s, path) for s in (poses.column_steps, poses.row_steps))
    _check_axis(poses, path)
    # A detector's own direction gives the angle, so that its yaw becomes a shift of the source.
    angles = np.arctan2(poses.column_steps[:, 1], poses.column_steps[:, 0])
    backwards = _turned(poses.middles - poses.sources, angles)[:, 1] < 0
    downwards = poses.row_steps[:, 2] < 0
    if len(set(backwards)) > 1 or len(set(downwards)) > 1:
        raise InputError(f"the detector in {path} is flipped in some views; store them all alike")
    across = width_mm * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    along = np.outer(1 - 2 * downwards, [0, 0, height_mm])
    angles += math.pi * backwards
    if not (_turned(poses.middles - poses.sources, angles)[:, 1] > 0).all():
        raise InputError(f"in {path} the source lies on the detector; check the distances")
    upright = replace(poses, column_steps=across, row_steps=along)
    poses, rows, places = _resampling(poses, upright, rows, detectors, path)

    if poses.radius_mm:
        angles, fan, offset_mm, detector = _place_arc(poses, angles, path)
    else:
        fan, offset_mm, detector = _place_panel(poses, angles, path)
    source = _turned(poses.sources, angles) + np.array([0, fan.source_distance_mm, 0])
    row_offset_mm = float(np.mean(source[:, 2] - detector[:, 2]))
    detector[:, 2] += row_offset_mm
    if abs(offset_mm) > detectors * width_mm / 2:
        raise InputError(
            f"by {path}, the axis of rotation misses the detector's {detectors} columns; "
            "check that it belongs to these views, and their pixel spacing and origin"
        )
    shifts = (shift_table(each, min(width_mm, height_mm)) for each in (source, detector))
    cone = ConeBeam(rows, height_mm, _tidy(row_offset_mm), *shifts)
    geometry = ScanGeometry(
        tuple(angles % math.tau), detectors, width_mm, _tidy(offset_mm), fan, cone
    )
    return FileGeometry(geometry, bool(backwards[0]), bool(downwards[0]), places)


def _place_panel(poses: Poses, angles: np.ndarray, path: Path) -> tuple[FanBeam, float, np.ndarray]:
    """The distances, the centre offset, and the detector's shifts."""
    source, middle = _turned(poses.sources, angles).mean(axis=0), _turned(poses.middles, angles)
    fan = _fan(-source[1], middle[:, 1].mean(), False, path)
    axis_mm = source[0] * (1 - fan.magnification)  # where the axis projects
    offset_mm = axis_mm - middle[:, 0].mean()
    return fan, offset_mm, middle + np.array([offset_mm, -fan.detector_distance_mm, 0])


def _place_arc(
    poses: Poses, angles: np.ndarray, path: Path
) -> tuple[np.ndarray, FanBeam, float, np.ndarray]:
    """As for a panel. An arc's offset turns it about its centre, so the angles change too."""
    depth = np.stack([-np.sin(angles), np.cos(angles), np.zeros_like(angles)], axis=1)
    centers = poses.middles - poses.radius_mm * depth
    across, along, _ = _turned(centers, angles).mean(axis=0)
    turn = math.atan2(across, -along)
    distance_mm = math.hypot(across, along)
    fan = _fan(distance_mm, poses.radius_mm - distance_mm, True, path)
    shifts = _turned(centers, angles + turn) + np.array([0, distance_mm, 0])
    return angles + turn, fan, -turn * poses.radius_mm, shifts


def _fan(source_mm: float, detector_mm: float, curved: bool, path: Path) -> FanBeam:
    if abs(detector_mm) < 1e-6 * source_mm:  # a virtual detector, on the axis
        detector_mm = 0.0
    if source_mm <= 0 or detector_mm < 0:
        raise InputError(
            f"in {path} the axis of rotation is not between the source and the detector; "
            "check the distances, and put the origin on the axis"
        )
    return FanBeam(_tidy(source_mm), _tidy(detector_mm), curved)


def _tidy(length_mm: float) -> float:
    return round(float(length_mm), 9) + 0.0


def _turned(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """As (across, depth, z) of each view."""
    in_plane = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(-1j * angles)
    return np.stack([in_plane.real, in_plane.imag, vectors[:, 2]], axis=1)


def _spacing_mm(steps: np.ndarray, path: Path) -> float:
    lengths = np.linalg.norm(steps, axis=1)
    if not lengths.all():
        raise InputError(f"{path} gives pixels of no size; check its columns")
    return float(f"{lengths.mean():.12g}")


def _check_axis(poses: Poses, path: Path) -> None:
    def follows_z(steps: np.ndarray) -> bool:
        return bool((np.abs(steps[:, 2]) > np.hypot(steps[:, 0], steps[:, 1])).all())

    if follows_z(poses.column_steps):
        raise InputError(
            f"the detector in {path} is rolled by a quarter turn, so that its rows run along the "
            "axis; transpose the views and their geometry"
        )
    if not follows_z(poses.row_steps):
        raise InputError(
            f"{path} describes an orbit about another axis; only one about ASTRA's z or RTK's Y "
            "can be modelled, so exchange the coordinates"
        )


def _resampling(
    real: Poses, upright: Poses, rows: int, detectors: int, path: Path
) -> tuple[Poses, int, Callable[[int], np.ndarray] | None]:
    """The upright detector, cut to the rows that the real one covers in every view; their number;
    and `FileGeometry.places`."""
    column, row = centred_mm(detectors, 1), centred_mm(rows, 1)
    edges = column[[0, detectors // 2, -1]]
    met = np.array([_met(real, upright, view, edges, row) for view in range(len(real.sources))])
    if np.abs(met - np.dstack(np.meshgrid(edges, row))).max() <= MISPLACED_PIXELS:
        return upright, rows, None
    row = row[np.abs(met[..., 1]).max(axis=(0, 2)) <= row[-1] + GUESSED_ROWS]
    if not len(row):
        raise InputError(
            f"the detector in {path} is rolled so far that no level row lies within its {rows} "
            "rows; check its steps, or give more of its rows"
        )
    cut = replace(upright, middles=upright.middles + row.mean() * upright.row_steps)
    return cut, len(row), lambda view: _met(real, upright, view, column, row)


def _met(real: Poses, upright: Poses, view: int, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Where the rays to those pixels of `upright` meet the real detector: (rows, columns, 2).

    Both count pixels from the middle, which the two detectors share.
    """
    source, radius = real.sources[view] - real.middles[view], real.radius_mm

    def axes(poses: Poses) -> np.ndarray:
        """As columns: its two steps, and a millimetre towards the source."""
        steps = poses.column_steps[view], poses.row_steps[view]
        normal = np.cross(*steps)
        return np.column_stack([*steps, normal * np.sign(normal @ source) / np.linalg.norm(normal)])

    own, other = axes(real), axes(upright)
    width, other_width = (np.linalg.norm(each[:, 0]) for each in (own, other))
    bend = column * other_width / radius if radius else 0 * column
    level = [column * np.sinc(bend / np.pi), 0 * column, radius * (1 - np.cos(bend))]
    start, change = np.linalg.solve(own, source), np.linalg.solve(own, other)
    ray = (change @ level - start[:, None])[:, None] + change[:, 1, None, None] * row[:, None]
    if not radius:
        return np.dstack(start[:2, None, None] - start[2] / ray[2] * ray[:2])
    # In the cylinder's section, as complex numbers from its centre.
    first, step = radius - start[2] + 1j * width * start[0], -ray[2] + 1j * width * ray[0]
    nearest = -(first / step).real
    way = nearest + np.sqrt(nearest**2 + (radius**2 - abs(first) ** 2) / np.abs(step) ** 2)
    return np.dstack([np.angle(first + way * step) * radius / width, start[1] + way * ray[1]])
