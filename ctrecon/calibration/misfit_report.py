"""Warnings, before solving and for any method, that a scan is not what it was said to be."""

import math
from dataclasses import replace

import numpy as np

from ctrecon.calibration import coarse, truncation
from ctrecon.calibration.axis import mirrored_axis
from ctrecon.calibration.consistency import Lattice
from ctrecon.calibration.diagnosis import Explanation, arc_deg, explain
from ctrecon.calibration.probes import PROBED_SLICES, densest, is_exact, probes_of, sections
from ctrecon.calibration.rays import Rays, corrected, untruncated
from ctrecon.operators.filters import covered_arc_rad
from ctrecon.scan import Scan
from ctrecon.series import Stack
from ctrecon.support.notes import notes

HARMLESS_OFFSET = 0.5
# Times water. The bulk of a patient lies between fat and enhanced liver.
USUAL_TISSUE, TRUNCATED_TISSUE = (0.84, 1.2), 1.2
# So near the pixel size, a factor is taken to be that.
PIXEL_FACTOR_WITHIN = 0.13


def probed_rays(scan: Scan, sinogram: np.ndarray) -> Rays:
    """One sinogram's corrected rays, from no more views than a quick look needs."""
    views = coarse.spread_views(scan.geometry, coarse.MOST_VIEWS)
    lines = sinogram[None, views]
    few = replace(
        scan,
        sinograms=Stack.of(lines),
        geometry=scan.geometry.with_views(views),
        planes=scan.planes[:1],
    )
    return corrected(few, lines)


def warn_of_misfit(scan: Scan) -> None:
    if scan.faultless:
        return
    whole, scan = scan, sections(scan)
    probes = probes_of(scan.sinograms, 1 if scan.is_simulated else PROBED_SLICES)  # slow to load
    if not whole.geometry.cone and _looks_like_projections(probes):
        notes.warning("This looks like a stack of projections; if so, swap its first two axes")
        return
    rays = _steadiest(scan, probes) if whole.geometry.cone else probed_rays(scan, densest(probes))
    water = scan.water_attenuation_per_mm
    # Metal hardens the beam whatever was corrected for, and hardening passes for scatter.
    has_metal = bool(coarse.metal_lines(rays.lines, rays.geometry, water).any())
    forgiving = has_metal or not is_exact(whole)
    found = explain(rays.probe(0), arc_deg(scan.geometry), forgiving=forgiving)
    is_circle = whole.geometry.cone and not whole.geometry.is_helical
    if found and is_circle and _looks_like_projections(probes_of(whole.sinograms)):
        notes.warning("This looks like (views, rows, detectors); if so, swap its first two axes")
        return
    if found:
        causes = "; and ".join(_causes(found, scan)) or (
            "no likely cause explains that. Check the angles, distances and detector spacing, "
            "and whether the object moved or there is much scatter"
        )
        notes.warning("The views contradict each other: %s", causes)
    has_found_axis = scan.calibration.sources.get("center_offset_mm") == "data"
    if not (scan.is_simulated or has_found_axis or (found and found.changes)):
        _warn_of_axis(whole)
    if scan.units == "hu" and (found is None or (found.changes and not found.scatter_share)):
        cured = found.cured(rays.geometry) if found else rays.geometry
        _warn_of_scale(scan, replace(rays, geometry=cured))


def _steadiest(scan: Scan, probes: np.ndarray) -> Rays:
    """A wrong geometry spoils all of a cone's sections, and a flat edge in the object only one."""
    masses = np.nan_to_num(probes, posinf=0, neginf=0).sum(axis=(1, 2))
    tried = [
        probed_rays(scan, each) for each in probes[masses >= min(masses.max() / 2, masses.max())]
    ]
    return min(tried, key=lambda rays: Lattice(probe := rays.probe(0)).misfit(probe.lines))


def _warn_of_axis(scan: Scan) -> None:
    if (axis := mirrored_axis(scan)) is None:
        return
    error = (axis.offset_mm - scan.geometry.center_offset_mm) / scan.geometry.detector_spacing_mm
    if axis.tilt or abs(error) > HARMLESS_OFFSET:
        notes.warning(
            "The axis seems to lie %.2f detectors from where it is taken to be, and to lean by "
            "%.2f degrees, which blurs edges; give --center-offset auto",
            error,
            np.degrees(axis.tilt),
        )


def _causes(found: Explanation, scan: Scan) -> list[str]:
    geometry, causes = scan.geometry, []
    if found.is_reversed:
        way, cure = ("anti", "add or drop") if geometry.is_clockwise else ("", "add")
        causes.append(
            f"the gantry seems to have turned {way}clockwise, unless the channels are in reverse "
            f"order, so {cure} --clockwise"
        )
    if found.stretch != 1:
        given = arc_deg(geometry)
        causes.append(
            f"they seem to span about {found.stretch * given:.0f} degrees and not {given:.0f}, "
            f"so give --arc {min(360, found.stretch * given):.0f} or check --angles"
        )
    if found.shift_mm:
        offset = found.cured(geometry).center_offset_mm
        causes.append(
            f"the axis seems to lie {offset / geometry.detector_spacing_mm:.2f} detectors from "
            f"the middle one, so give --center-offset {offset:.4g}"
        )
    if found.scatter_share:
        causes.append(
            f"they seem to hold scatter, about {100 * found.scatter_share:.2g} % of the signal "
            "behind the object, so add --scatter-correction"
            + " or, as hardening looks alike, --water-correction"
            * (found.scatter_share < 0.01)
        )
    if found.hardening:
        causes.append("they seem to show beam hardening, so give --water-correction with the kVp")
    return causes


def _warn_of_scale(scan: Scan, rays: Rays) -> None:
    # What was cut off is a guess, and too small a guess raises the rest.
    is_cut = truncation.is_cut(rays.lines, rays.geometry)[0]
    highest = USUAL_TISSUE[1] * (TRUNCATED_TISSUE if is_cut else 1)
    rays = untruncated(rays, scan.water_attenuation_per_mm)
    tissue = coarse.tissue_attenuation_per_mm(rays.lines[0], rays.geometry)
    level = tissue / scan.water_attenuation_per_mm
    # A missing wedge takes up to its share of the image's values with it.
    lowest = USUAL_TISSUE[0] * covered_arc_rad(rays.geometry) / math.pi
    if not level or lowest <= level <= highest:
        return
    pixel_mm = scan.geometry.ray_spacing_mm
    cure = f"check --pixel-size and --detector-spacing, or give --scale {1 / level:.3g}"
    if abs(math.log(level * pixel_mm)) < PIXEL_FACTOR_WITHIN:
        cure = (
            f"the sums seem to be per pixel, not per millimetre, so give --scale {pixel_mm:.4g}, "
            "and for scikit-image's also --centering skimage"
        )
    notes.warning(
        "Tissue reads about %.0f HU, %.2f times as much as water; %s. "
        "Other objects want --units attenuation",
        1000 * (level - 1),
        level,
        cure,
    )


def _looks_like_projections(probes: np.ndarray) -> bool:
    """The first axis then changes the shape but not the mass, and the second hardly the shape."""
    if min(probes.shape[:2]) < 2:
        return False
    probes = np.nan_to_num(probes, posinf=0, neginf=0)
    masses = probes.sum(axis=2)
    across, along = (np.abs(np.diff(probes, axis=axis)).mean() for axis in (0, 1))
    return across > 2 * along and masses.std(axis=1).mean() > masses.std(axis=0).mean()
