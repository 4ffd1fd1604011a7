"""The rows, the path and the slices of a cone-beam or helical scan, from the options."""

import math
from dataclasses import replace

import numpy as np

from ctrecon.coverage import seen_heights_mm, seen_slices, spans_mm
from ctrecon.errors import InputError
from ctrecon.geometry import FEWEST_HELIX_VIEWS, ConeBeam, ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.intake.orbit import turned
from ctrecon.options.scan import Protocol
from ctrecon.scan import Scan
from ctrecon.series import EvenStack, Series
from ctrecon.support.limits import MAX_VIEWS, check_count
from ctrecon.support.notes import notes

HELIX_ROWS, HELIX_PITCH, HELIX_INTERLEAVE = 16, 1.0, 3


def with_rows(fan: ScanGeometry, rows: int, spacing_mm: float, options: Protocol) -> ScanGeometry:
    """A helix rises with the angle that it has turned, and its middle is at z = 0."""
    assert fan.fan is not None
    cone = ConeBeam(rows, spacing_mm, options.row_offset_mm or 0.0)
    if options.geometry != "helical":
        options.refuse(["pitch"], "without --geometry helical")
        return replace(fan, cone=cone)
    turns = np.abs(fan.turned_rad - fan.turned_rad[0]) / math.tau
    feed_mm = (options.pitch or HELIX_PITCH) * rows * spacing_mm / fan.fan.magnification
    shifts = tuple((0.0, 0.0, z) for z in ((turns - turns.max() / 2) * feed_mm).tolist())
    return replace(fan, cone=replace(cone, source_shifts_mm=shifts, detector_shifts_mm=shifts))


def source_volume(series: Series, grid: ImageGrid, options: Protocol) -> VolumeGrid:
    """The series as a cone sees it, with the orbit in the middle of the slices that are wanted."""
    even = EvenStack.fit(series.planes)
    if not (even.is_even and even.is_straight):
        raise InputError(
            "a cone needs evenly spaced slices with no gantry tilt; choose such a run with --slices"
        )
    spacing = even.step_mm or series.planes[0].thickness_mm
    if not (spacing and series.has_slice_spacing):
        raise InputError("a cone needs the depth of the input's slices; give --slice-spacing in mm")
    is_own = math.isclose(options.slice_spacing_mm or spacing, spacing, rel_tol=1e-4)
    spare = (len(series) - (options.depth or len(series))) % 2 * is_own
    return VolumeGrid(grid, len(series), spacing, spare * spacing / 2)


def covering_cone(fan: ScanGeometry, volume: VolumeGrid, options: Protocol) -> ScanGeometry:
    """Unless the options say otherwise, rows are a slice apart at the axis, and see every slice."""
    assert fan.fan is not None
    spacing = options.row_spacing_mm or volume.slice_spacing_mm * fan.fan.magnification
    at_axis, reach = spacing / fan.fan.magnification, float(np.abs(volume.heights_mm()).max())
    if options.geometry == "cone":
        nearness = 1 - max(volume.plane.extent_mm) / 2 / fan.fan.source_distance_mm
        half = reach / nearness / at_axis + abs(options.row_offset_mm or 0) / spacing
        # Level rays then run along slices, and not between two, which they could not tell apart.
        rows = 2 * math.ceil(half) + 1 + round(2 * reach / volume.slice_spacing_mm) % 2
        return with_rows(fan, options.detector_rows or rows, spacing, options)
    rows = options.detector_rows or HELIX_ROWS
    if options.angles_deg is None:
        assert options.views is not None
        if options.views < FEWEST_HELIX_VIEWS:
            raise InputError(f"a helix needs --views of at least {FEWEST_HELIX_VIEWS} a turn")
        length = 2 * (reach + abs(options.row_offset_mm or 0)) + rows * at_axis
        turns = length / (abs(options.pitch or HELIX_PITCH) * rows * at_axis)
        a_turn = _views_a_turn(options.views, options.interleave or HELIX_INTERLEAVE)
        views = math.ceil(max(1, turns) * a_turn) + 1
        if options.arc_deg is not None:
            views = round(abs(options.arc_deg) / 360 * a_turn)
        check_count(views, MAX_VIEWS, "views of the whole helix")
        step = math.copysign(math.tau / a_turn, options.arc_deg or 1)
        fan = replace(fan, angles_rad=turned(tuple(np.arange(views) % a_turn * step), options))
    return with_rows(fan, rows, spacing, options)


def _views_a_turn(views: int, interleave: int) -> float:
    """A fraction fewer, so that the views of the next turn and of the far side fall between."""
    return views - (1 if views % 2 else -1) / interleave % 1


def default_volume(geometry: ScanGeometry, grid: ImageGrid, options: Protocol) -> VolumeGrid:
    """Slices as thin as the rows and the pixels allow, as far as the scan sees from all sides."""
    spacing = options.slice_spacing_mm or max(geometry.row_height_mm, grid.pixel_size_mm)
    centred = VolumeGrid(grid, options.depth or 1, spacing, _orbit_mm(geometry))
    return centred if options.depth else centred.with_slices(seen_slices(centred, geometry))


def _orbit_mm(geometry: ScanGeometry) -> float:
    """Its middle. A gantry that only sags about z = 0 circles there, and a tilted one looks at
    where its middle row crosses the axis."""
    assert geometry.cone is not None
    heights, rows = geometry.shifts_mm[0][:, 2], geometry.cone.row_positions_mm()
    if not geometry.is_helical:
        if heights.min() <= 0 <= heights.max():
            return 0.0
        if rows[0] > 0 or rows[-1] < 0:
            return round(float(spans_mm(geometry, 0)[0].mean()), 6)
    return float(heights.min() + heights.max()) / 2


def with_wanted_slices(scan: Scan, options: Protocol) -> Scan:
    """For a scan that has slices already: --depth and --slice-spacing ask for others."""
    own = scan.volume
    spacing = options.slice_spacing_mm or own.slice_spacing_mm
    if options.depth:
        return scan.into(VolumeGrid(scan.grid, options.depth, spacing, _orbit_mm(scan.geometry)))
    slices = max(1, round(own.slices * own.slice_spacing_mm / spacing))
    return scan.into(replace(own, slices=slices, slice_spacing_mm=spacing))


def with_seen_slices(scan: Scan) -> Scan:
    """A patient may be longer than the cone."""
    seen, volume = seen_slices(scan.volume, scan.geometry), scan.volume
    kept = range(max(0, seen.start), min(volume.slices, seen.stop))
    if not kept:
        low, high = seen_heights_mm(scan.geometry, scan.grid)
        raise InputError(
            f"the beam is {low:.0f} to {high:.0f} mm from the series' middle, and misses it; "
            "check --row-offset"
        )
    if len(kept) < volume.slices:
        notes.info("The beam sees slices %d to %d from all sides", kept[0], kept[-1])
    return scan.select(kept)
