"""The one place where a scan's calibration corrects its rays, as they are loaded.

Each step takes and gives `Rays`, of slices or of a cone's rows, and records what it found.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import polynomial
from scipy import ndimage

from ctrecon.calibration import channels, coarse, detector, noise, truncation
from ctrecon.calibration.evening import shaded_columns, without_columns
from ctrecon.calibration.lines import is_dense
from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid
from ctrecon.scan import Scan
from ctrecon.simulation import scatter, spectrum

# Deviations in solver units times pixels: of a ray that was interpolated, and the least of any.
DEAD_RAY_DEVIATION, LEAST_DEVIATION = 10.0, 1e-3
# As line integrals: of a ray beyond the detector, and for each unit that metal adds to a ray.
GUESSED_DEVIATION, METAL_DEVIATION = 0.15, 0.045
METAL_REACH = 5
# How far from the axis a body filter has most of its thickness.
BOW_TIE_MM = 135.0
SLOPE_STEP, LEAST_VARIANCE = 1e-3, 1e-30
MOST_ROWS_AT_ONCE = 4


@dataclass(frozen=True)
class Rays:
    """Line integrals of (rows, views, detectors), their variance, and a grid to solve them on.

    Each of the `findings` is an array with a value, or a list of them, for each row.
    """

    lines: np.ndarray
    variance: np.ndarray
    geometry: ScanGeometry
    grid: ImageGrid
    findings: dict[str, np.ndarray] = field(default_factory=dict)

    def noting(self, **found: object) -> "Rays":
        return replace(self, findings=self.findings | {k: np.array(v) for k, v in found.items()})

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Rays":
        """With `function` applied to each line integral, which scales its noise by the slope."""
        lines = function(precise := self.lines.astype(float))
        slope = (function(precise + SLOPE_STEP) - lines) / SLOPE_STEP
        return replace(self, lines=lines, variance=self.variance * slope**2)


def corrected(scan: Scan, sinograms: np.ndarray, joined: int = 1) -> Rays:
    """The measured rays, as a detector without faults would have given them.

    Each `joined` rows of a cone become one.
    """
    if any(shaded := shaded_columns(scan)):
        scan = without_columns(scan, *shaded)
        sinograms = sinograms[..., shaded[0] :][..., : scan.geometry.detectors]
    # First of all, since a ray's noise and a channel's error are judged as line integrals.
    scale, scan = scan.calibration.scale, scan.correcting(scale=None)
    wanted, cone, factor = scan.calibration, scan.geometry.cone, binning(scan)
    photons = scan.noise.exposure[0] if scan.noise.exposure else scan.noise.photons
    alive = np.array([np.count_nonzero(np.isfinite(row)) for row in sinograms])
    is_dead = (alive < alive.max() / 2) & bool(cone)
    live = np.flatnonzero(~is_dead)
    geometry = detector.binned_geometry(scan.geometry, factor) if factor > 1 else scan.geometry
    lines, variance = (
        np.empty((len(sinograms) // joined, *geometry.shape), np.float32) for _ in range(2)
    )

    def mended(index: int) -> _Row:
        nearest = live[np.abs(live - index).argmin()]
        is_whole = alive[nearest] == sinograms[nearest].size
        row = sinograms[nearest] * np.float32(scale) if scale else sinograms[nearest]
        return _mended(scan, row, is_whole=is_whole, is_dead=is_dead[index])

    def correct(row: int) -> dict[str, np.ndarray]:
        # Each row has faults of its own. All that follows is done once, to the joined row.
        rays = _as_one(scan, [mended(row * joined + each) for each in range(joined)], photons)
        if wanted.wobble_mm and not cone:
            back = -np.array(wanted.wobble_mm)[:, None] / scan.geometry.detector_spacing_mm
            rays = replace(rays, lines=detector.shifted(rays.lines, back))
        if wanted.bends_rays:
            rays = rays.mapped(lambda lines: linearised(lines, scan, scan.geometry))
        lines[row], variance[row] = _binned(rays.lines[0], rays.variance[0], factor)
        return rays.findings

    # Row by row, since a dense scan's steps would not fit in memory all at once.
    with ThreadPoolExecutor(min(torch.get_num_threads(), MOST_ROWS_AT_ONCE)) as pool:
        each = pool.map if is_dense(sinograms) else map
        findings = _all_findings(list(each(correct, range(len(lines)))))
    geometry = replace(geometry, cone=cone and cone.with_rows(range(cone.rows), joined))
    return Rays(lines, variance, geometry, scan.grid, findings)


def completed(scan: Scan, rays: Rays) -> Rays:
    """With guesses where the detector ends too soon, and little weight on rays through metal."""
    if scan.faultless:
        return rays
    if any(scan.calibration.shadow_columns):
        rays = _unshaded(
            rays, [count // binning(scan) for count in scan.calibration.shadow_columns]
        )
    water, is_cut = scan.water_attenuation_per_mm, truncation.is_cut(rays.lines, rays.geometry)
    if scan.calibration.truncation_correction and is_cut.any():
        rays = untruncated(rays, water)
    grid = truncation.holding_grid(rays.lines, rays.geometry, rays.grid)
    if grid and scan.calibration.truncation_correction:
        rays = replace(rays, grid=grid)
    rays = rays.noting(is_cut=is_cut, overfills_grid=[grid != rays.grid] * len(is_cut))
    rays = rays.noting(widened_side=[max(rays.grid.shape) * (rays.grid != scan.grid)] * len(is_cut))
    if scan.calibration.metal_correction and scan.units == "hu":
        metal = coarse.metal_lines(rays.lines, rays.geometry, water)
        if (has_metal := metal.any(axis=(1, 2))).any():
            # Rays that graze it are no better than those through its middle.
            doubt = METAL_DEVIATION * ndimage.maximum_filter1d(metal, METAL_REACH)
            rays = replace(rays, variance=rays.variance + doubt**2)
        rays = rays.noting(has_metal=has_metal)
    return rays


def for_pixel_model(scan: Scan, rays: Rays) -> tuple[np.ndarray, np.ndarray | None]:
    """The data and their variance in solver units, which is None for exact data."""
    y, pixel = rays.lines / scan.attenuation_per_unit, scan.grid.pixel_size_mm
    variance = rays.variance / scan.attenuation_per_unit**2
    if scan.noise.ideal and not variance.any():
        return y, None
    if not scan.noise.ideal:
        y = noise.match_resolution(y, rays.geometry, pixel, scan.noise.source_pixel_size_mm or 0)
        rows_a_slice = 0.0
        if scan.geometry.cone:
            y = noise.match_thickness(y, scan.geometry.cone.rows // len(y))
            rows_a_slice = scan.volume.slice_spacing_mm / rays.geometry.row_height_mm
        variance += noise.model_variance(y, pixel, rows_a_slice)
    return y, np.maximum(variance, (LEAST_DEVIATION * pixel) ** 2, out=variance)


def binning(scan: Scan) -> int:
    """By default, as many bins are joined as fit in a pixel. Ideal data are exact as they are."""
    fitting = 1 if scan.noise.ideal else detector.bins_a_pixel(scan.geometry, scan.grid)
    return min(scan.calibration.binning or fitting, scan.geometry.detectors)


def joined_rows(scan: Scan) -> int:
    """As many of a cone's rows are joined as fit in a slice, unless binning is turned off."""
    cone = scan.geometry.cone
    if not cone or scan.noise.ideal or scan.calibration.binning == 1:
        return 1
    fitting = scan.volume.slice_spacing_mm / scan.geometry.row_height_mm
    return int(np.clip(fitting + 0.01, 1, cone.rows))


class _Row(NamedTuple):
    """One of the detector's own rows. `dead` broadcasts to its `lines`, which are filled in."""

    lines: np.ndarray
    dead: np.ndarray
    findings: dict[str, np.ndarray]


def _mended(scan: Scan, lines: np.ndarray, *, is_whole: bool, is_dead: bool) -> _Row:
    """A row `is_whole` if all its rays are finite. If it `is_dead`, these are a neighbour's."""
    geometry, dead = scan.geometry, np.zeros((1, 1), bool)
    if not is_whole:
        lines, dead = noise.fill_dead_rays(lines), ~np.isfinite(lines)
    found: dict[str, object] = {"dead_rays": lines.size if is_dead else dead.sum()}
    if scan.calibration.channel_correction and not scan.faultless:
        axis = float(np.interp(0, geometry.detector_positions_mm(), range(geometry.detectors)))
        known = scan.calibration.pixel_errors
        evened = np.sqrt(2) * np.std(known[len(known) // 2]) if known else 0.0
        errors = channels.bad_channels(lines, axis, evened).astype(np.float32)
        if errors.any():
            lines = lines - errors
        if np.isnan(errors).any():
            dead = dead | np.isnan(errors)
        if dead.any():
            lines = noise.fill_dead_rays(np.where(dead, np.nan, lines))
        if (ripple := np.zeros(1) if known else channels.gain_ripple(lines)).any():
            lines = lines - ripple.astype(np.float32)
        found |= {"bad_channels": (errors != 0) | dead.all(axis=0), "gain_ripple": ripple.std()}
    return _Row(lines, dead | is_dead, {name: np.array([value]) for name, value in found.items()})


def _as_one(scan: Scan, rows: list[_Row], photons: np.ndarray | float | None) -> Rays:
    """A joined ray has the photons of those of its rows that are alive."""
    lines, count = rows[0].lines.astype(np.float32), len(rows)
    for row in rows[1:]:
        lines += row.lines
    lines /= count
    if photons is None:
        judged = [rows[count // 2]] if is_dense(lines) else rows
        floor, per_count = np.mean([noise.estimate_noise(row.lines) for row in judged], axis=0)
    else:
        floor, per_count = 0.0, 1 / photons
    variance = noise.photon_variance(lines, floor / count, per_count / count)
    found = _all_findings([row.findings for row in rows])
    found["photons"] = np.array([noise.photons_at_thick_rays(lines, variance)])
    if (dead := sum(row.dead.astype(np.float32) for row in rows) / np.float32(count)).any():
        doubt = DEAD_RAY_DEVIATION * scan.grid.pixel_size_mm * scan.attenuation_per_unit
        variance = variance.clip(min=LEAST_VARIANCE)
        variance = 1 / ((1 - dead) / variance + dead / (variance + doubt**2 / count))
    return Rays(lines[None], variance[None], scan.geometry, scan.grid, found)


def _all_findings(rows: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def linearised(lines: np.ndarray, scan: Scan, geometry: ScanGeometry) -> np.ndarray:
    """What a beam of one energy would have read, with no scatter and in millimetres."""
    known = scan.calibration
    lines = lines * known.scale if known.scale else lines
    if known.scatter_share:
        lines = scatter.remove_scatter(lines, known.scatter_share, known.scatter_power)
    if known.hardening or known.bow_tie:
        thicker = known.bow_tie * bow_tie_profile(geometry)
        return lines * (1 + known.hardening * lines + thicker) / known.water_level
    return _as_stated(lines, scan) if known.water_correction else lines


def bow_tie_profile(geometry: ScanGeometry) -> np.ndarray:
    """A body filter's thickness before each detector, from 0 in the middle to 1 at its ends."""
    return 1 - np.exp(-((np.abs(geometry.distances_mm()) / BOW_TIE_MM) ** 3))


def _as_stated(lines: np.ndarray, scan: Scan) -> np.ndarray:
    values, filtration_mm = scan.calibration.water_correction, scan.calibration.filtration_mm
    if len(values) == 1:
        water_mm = spectrum.water_thickness_mm(lines, values[0], filtration_mm)
        return scan.water_attenuation_per_mm * water_mm
    if polynomial.polyval(lines, polynomial.polyder(values)).min() <= 0:
        raise InputError(
            f"the --water-correction polynomial does not rise all the way to this scan's largest "
            f"line integral, {lines.max():.3g}; give its coefficients from the constant up"
        )
    return polynomial.polyval(lines, values)


def _binned(lines: np.ndarray, variance: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    if factor == 1:
        return lines, variance
    # Dead rays must not spoil their bin, so weights are added and not variances.
    weight = factor * detector.binned(1 / variance.clip(min=LEAST_VARIANCE), factor)
    return detector.binned(lines, factor), 1 / weight


def _unshaded(rays: Rays, counts: list[int]) -> Rays:
    """A shadow beside air is guessed to hide air, so that FBP keeps its whole circle."""
    ends = [n * (not truncation.runs_off(rays.lines, [-k]).any()) for k, n in enumerate(counts)]
    widths = (0, 0), (0, 0), (ends[0], ends[1])
    variance = np.pad(rays.variance, widths, constant_values=GUESSED_DEVIATION**2)
    geometry = rays.geometry.widened(*ends)
    return replace(rays, lines=np.pad(rays.lines, widths), variance=variance, geometry=geometry)


def untruncated(rays: Rays, water_per_mm: float) -> Rays:
    """With guessed rays added, if the object runs off the detector."""
    if not truncation.is_cut(rays.lines, rays.geometry).any():
        return rays
    lines, geometry, measured = truncation.extended(rays.lines, rays.geometry, water_per_mm)
    variance = np.full(lines.shape, GUESSED_DEVIATION**2, np.float32)
    variance[..., measured] = rays.variance
    return replace(rays, lines=lines, variance=variance, geometry=geometry)
