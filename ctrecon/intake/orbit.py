"""The angles and the beam that the options give, to measured and simulated scans alike."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import FanBeam, ScanGeometry, angles_from_degrees, even_angles_rad
from ctrecon.io.scans.angles import read_angle_lists
from ctrecon.io.scans.geometry_files import FileGeometry, read_geometry
from ctrecon.io.scans.sinograms import DetectorFrame
from ctrecon.options.scan import Protocol

# Those of a typical clinical scanner, for a simulation that names none.
DEFAULT_FAN_DISTANCES_MM = (595.0, 490.6)
CONE_OPTIONS = {"detector_rows", "row_spacing_mm", "row_offset_mm", "pitch", "depth"}
# What a geometry file, or a scanner's own files, say instead.
ORBIT_OPTIONS = {"detector", "arc_deg", "angles_deg", "clockwise", "row_offset_mm", "pitch"}
ORBIT_OPTIONS |= {"source_distance_mm", "detector_distance_mm", "interleave"}


def turned(angles_rad: tuple[float, ...], options: Protocol) -> tuple[float, ...]:
    return tuple(-angle for angle in angles_rad) if options.clockwise else angles_rad


def listed_angles_rad(options: Protocol, slices: int = 1) -> tuple[float, ...] | None:
    """Those of the first of so many slices."""
    return next(iter(_angle_lists_rad(options, slices)), None)


def _angle_lists_rad(options: Protocol, slices: int) -> list[tuple[float, ...]]:
    if (listed := options.angles_deg) is None:
        return []
    options.refuse(["arc_deg"], "beside --angles")
    lists = read_angle_lists(listed, slices) if isinstance(listed, Path) else [listed]
    return [angles_from_degrees(angles) for angles in lists]


def interleaved(geometry: ScanGeometry, options: Protocol, slices: int = 1) -> ScanGeometry:
    """With each slice's own angles, by --interleave or by a list for each of so many slices."""
    if geometry.cone or options.is_cone:
        options.refuse(
            ["interleave"], "to a cone or a listed helix, whose slices share their views"
        )
    if len(lists := _angle_lists_rad(options, slices)) < 2:
        return geometry.interleaved(options.interleave or 1)
    options.refuse(["interleave"], "beside an angle list for each slice")
    turns = np.subtract([turned(angles, options) for angles in lists], geometry.angles_rad)
    return replace(geometry, turns_rad=tuple(turns)).of_slices(range(slices))


def whole_deg(options: Protocol) -> int:
    return 180 if options.geometry in (None, "parallel") else 360


def arc_angles_rad(views: int, options: Protocol) -> tuple[float, ...]:
    arc_deg = whole_deg(options) if options.arc_deg is None else options.arc_deg
    if options.geometry == "helical" and abs(arc_deg) > 360:
        step = math.radians(arc_deg) / views
        return tuple(math.fmod(view * step, math.tau) for view in range(views))
    return even_angles_rad(views, arc_deg)


def file_geometry(
    rows: int, detectors: int, frame: DetectorFrame | None, options: Protocol
) -> FileGeometry:
    assert options.geometry_file is not None
    options.refuse(ORBIT_OPTIONS, "beside --geometry-file")
    if options.geometry in ("parallel", "fan"):
        raise InputError("--geometry-file describes a cone or a helix; leave out --geometry")
    spacing = options.detector_spacing_mm, options.row_spacing_mm
    return read_geometry(options.geometry_file, rows, detectors, frame, spacing)


def fan_beam(options: Protocol, *, may_assume: bool) -> FanBeam | None:
    if not options.is_cone:
        options.refuse(CONE_OPTIONS, "without --geometry cone or helical")
    if options.geometry in (None, "parallel"):
        names = ["detector", "source_distance_mm", "detector_distance_mm"]
        options.refuse(names, "without --geometry fan")
        return None
    source, detector = options.source_distance_mm, options.detector_distance_mm
    if None in (source, detector) and not may_assume:
        beam = "fan" if options.geometry == "fan" else "cone"
        raise InputError(f"a {beam}-beam sinogram needs --source-distance and --detector-distance")
    return FanBeam(
        DEFAULT_FAN_DISTANCES_MM[0] if source is None else source,
        DEFAULT_FAN_DISTANCES_MM[1] if detector is None else detector,
        curved=options.detector == "curved",
    )
