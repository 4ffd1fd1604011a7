"""A few of a scan's slices, or the fan beams within a cone's, on which it can be checked."""

import math
from dataclasses import replace

import numpy as np

from ctrecon.calibration.lines import SAMPLED_VIEWS
from ctrecon.calibration.noise import fill_dead_rays
from ctrecon.coverage import spans_mm
from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.scan import Scan
from ctrecon.series import Stack, axial_planes

PROBED_SLICES = 5
MOST_SECTIONS, MOST_VIEWS = 5, 720
# Rays this near to level stay in one slice.
LEVEL_SLOPE = 0.012


def probed_rows(stack: Stack, count: int = PROBED_SLICES) -> tuple[np.ndarray, np.ndarray]:
    """A few sinograms and their numbers: looking costs the same however many there are."""
    indices = np.unique((2 * np.arange(count) + 1) * len(stack) // (2 * count))
    for tried in indices, np.array([0, len(stack) - 1]):
        planes = np.asarray(stack.select(tried.tolist()))
        if (usable := np.isfinite(planes).any(axis=(1, 2))).any():
            return tried[usable], planes[usable]
    raise InputError("the sinogram holds no finite value")


def probes_of(stack: Stack, count: int = PROBED_SLICES) -> np.ndarray:
    return probed_rows(stack, count)[1]


def spread_sample(scan: Scan, views: int, *, every_row: bool = False) -> np.ndarray:
    """At most so many views, evenly spread, of a few rows or of all."""
    chosen = np.unique(np.arange(views) * scan.geometry.views // views).tolist()
    few = scan.sinograms.select_lines(chosen)
    return (
        np.asarray(few) if every_row else probes_of(few, 1 if scan.is_simulated else PROBED_SLICES)
    )


def filled_rows(scan: Scan) -> list[np.ndarray]:
    return [fill_dead_rays(row) for row in spread_sample(scan, SAMPLED_VIEWS)]


def densest(probes: np.ndarray) -> np.ndarray:
    return probes[np.abs(np.nan_to_num(probes, posinf=0, neginf=0)).sum(axis=(1, 2)).argmax()]


def densest_section(level: Scan) -> np.ndarray:
    """Of a scan's `sections`, with no dead ray."""
    return fill_dead_rays(densest(probes_of(level.sinograms)))


def sections(scan: Scan) -> Scan:
    """Slices with the same angles: a circle's most level rows, or a helix's rays at one height."""
    geometry = scan.geometry
    if own := geometry.turns_rad:
        middle = own[len(scan) // 2 % len(own)]
        return scan.select([k for k in range(len(scan)) if own[k % len(own)] == middle])
    if not (geometry.cone and geometry.fan):
        return scan
    if geometry.is_helical:
        apart = spans_mm(geometry, 0)[0]
        apart -= apart.mean()
        views = np.flatnonzero((apart[0] <= 0) & (apart[-1] >= 0)).tolist() or [geometry.views // 2]
        turned = np.abs(geometry.turned_rad[views] - np.median(geometry.turned_rad[views]))
        views = np.array(views)[turned <= max(math.pi, turned.min())].tolist()
        views = views[:: math.ceil(len(views) / MOST_VIEWS)]
        rows, stored = np.abs(apart[:, views]).argmin(axis=0), scan.sinograms.swapped()
        lines = np.stack([stored[view][row] for view, row in zip(views, rows, strict=True)])[None]
    else:
        source, heights = geometry.heights_mm()
        slopes = np.abs((heights - source).mean(axis=1)) / geometry.fan.source_to_detector_mm
        level = np.flatnonzero(slopes <= max(LEVEL_SLOPE, slopes.min()))
        rows = np.unique(level[np.linspace(0, len(level) - 1, MOST_SECTIONS).round().astype(int)])
        views = list(range(0, geometry.views, math.ceil(geometry.views / MOST_VIEWS)))
        lines = np.asarray(scan.sinograms.select_lines(views).select(rows.tolist()))
    lines, turns = _steadied(lines, geometry.with_views(views))
    angles = geometry.turned_rad[views] + turns
    angles = angles - math.tau * round(float(np.median(angles)) / math.tau)
    return replace(
        scan,
        sinograms=Stack.of(lines),
        geometry=replace(geometry, angles_rad=tuple(np.fmod(angles, 2 * math.tau)), cone=None),
        planes=axial_planes(len(lines), 1.0),
        depth=None,
        noise=replace(scan.noise, exposure=None),
        calibration=scan.calibration.model_copy(update={"wobble_mm": ()}),
    )


def _steadied(lines: np.ndarray, geometry: ScanGeometry) -> tuple[np.ndarray, np.ndarray | float]:
    """The rays of a gantry that wobbles, as a steady one has them; and what each angle gains."""
    (normals, own), steady = geometry.lines(), geometry.distances_mm()
    middle = np.abs(steady).argmin()
    if np.abs(own[:, middle] - steady[middle]).max() <= geometry.ray_spacing_mm / 2:
        return lines, 0.0
    moved = [[np.interp(steady, *view) for view in zip(own, row, strict=True)] for row in lines]
    central = [np.interp(0, *view) for view in zip(own, normals, strict=True)]
    return np.array(moved, np.float32), central - geometry.table[:, 0]
