"""The geometry of measured rays: from a scanner's files, a geometry file, or the options."""

from dataclasses import replace

from ctrecon.calibration.detector import resampled
from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry, angles_from_degrees
from ctrecon.intake import orbit
from ctrecon.intake.cones import with_rows
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.options.scan import ScanOptions
from ctrecon.series import Stack
from ctrecon.support.notes import notes

SPACINGS = {"detector_spacing_mm", "row_spacing_mm"}


def described(found: Sinograms, options: ScanOptions) -> tuple[Stack, ScanGeometry]:
    """The rays in the order that the geometry counts them."""
    if options.reverse_columns:
        found = replace(found, stack=found.stack.pointwise(lambda lines: lines[:, ::-1]))
    if found.raw:
        others = {"geometry", "geometry_file", *orbit.ORBIT_OPTIONS, *SPACINGS}
        others.add("reverse_columns")
        options.refuse(others, "to a scanner's own files, which hold their geometry")
        stack, geometry = found.stack, found.raw.geometry
    elif options.geometry_file:
        stack, geometry = _from_file(found, options)
    else:
        stack, geometry = _from_options(found, options)
    if isinstance(options.center_offset_mm, float):
        geometry = replace(geometry, center_offset_mm=options.center_offset_mm)
    return stack, geometry


def assumed(found: Sinograms, geometry: ScanGeometry, options: ScanOptions) -> frozenset[str]:
    """What neither the files nor the options state, as `Scan.assumed` names it."""
    if found.raw or options.geometry_file:
        return frozenset()
    is_listed = options.angles_deg is not None or (found.angles_deg and options.arc_deg is None)
    is_open = {
        "center_offset_mm": not isinstance(options.center_offset_mm, float),
        "gantry_arc_deg": not is_listed and options.arc_deg is None,
        "includes_end": not is_listed,
        "views_first": not (is_listed or found.are_views or found.flats is not None),
        "helix_pitch": options.geometry == "helical" and options.pitch is None,
        "scale": not (options.scale or options.flat or found.holds_counts),
        "depth": geometry.cone and options.depth is None,
    }
    names = frozenset(["roll_deg", "rows_reversed", "wobble_mm", *filter(is_open.get, is_open)])
    return names & {"center_offset_mm"} if geometry.turns_rad else names


def is_sized(found: Sinograms, options: ScanOptions) -> bool:
    stated = options.given & {"pixel_size_mm", "detector_spacing_mm", "geometry_file"}
    return bool(stated or found.frame or found.raw)


def _in_order(found: Sinograms, views: int, options: ScanOptions) -> Stack:
    """A list of the views says which axis counts them."""
    rows, own, _ = found.stack.shape
    if rows != views or own == views or found.are_views or options.as_stated:
        return found.stack
    notes.info("The array's first axis has a place for each view, so the first two are swapped")
    return found.stack.swapped()


def _from_file(found: Sinograms, options: ScanOptions) -> tuple[Stack, ScanGeometry]:
    rows, _, detectors = found.stack.shape
    read = orbit.file_geometry(rows, detectors, found.frame, options)
    if len(stack := _in_order(found, read.geometry.views, options)) != rows:
        read = orbit.file_geometry(len(stack), detectors, found.frame, options)
    if read.geometry.views != stack.shape[1]:
        raise InputError(
            f"the data have (rows, views, detectors) = {stack.shape}, but {options.geometry_file} "
            f"has {read.geometry.views} views"
        )
    if (places := read.places) and (cone := read.geometry.cone):
        notes.info("The views are resampled onto an upright detector of %d rows", cone.rows)
        stack = stack.map_views(lambda view, lines: resampled(lines, places(view)), cone.rows)
    if read.reverses_detectors:
        stack = stack.pointwise(lambda lines: lines[:, ::-1])
    if read.reverses_rows:
        stack = stack.select(range(len(stack))[::-1])
    return stack, read.geometry


def _from_options(found: Sinograms, options: ScanOptions) -> tuple[Stack, ScanGeometry]:
    if found.are_views and options.geometry is None:
        raise InputError(
            "the input holds a scanner's views; give --geometry cone with its distances and "
            "--detector-spacing, or --geometry-file, or --geometry parallel"
        )
    (stack, angles), fan = _angles_rad(found, options), orbit.fan_beam(options, may_assume=False)
    stored = found.frame.spacing_mm if found.frame else (None, None)
    pixel, spacing = options.pixel_size_mm, options.detector_spacing_mm or stored[0]
    if not is_sized(found, options):
        lengths = fan or options.given & {"water_attenuation_per_mm", "slice_spacing_mm"}
        if options.units != "attenuation" or lengths:
            raise InputError(
                "the sinogram does not say how large its detectors are, and every value and length "
                "rests on that; give --pixel-size or --detector-spacing in mm"
            )
        notes.info("No --pixel-size or --detector-spacing: the attenuation is per pixel")
    spacing = spacing or (pixel or 1) * (fan.magnification if fan else 1)
    geometry = ScanGeometry(angles, found.stack.shape[2], spacing, fan=fan)
    geometry = orbit.interleaved(geometry, options, 1 if options.is_cone else len(stack))
    if not options.is_cone:
        return stack, geometry
    if (row_spacing := options.row_spacing_mm or stored[1]) is None:
        notes.info("No --row-spacing: taking the detector's pixels as square")
    return stack, with_rows(geometry, len(stack), row_spacing or spacing, options)


def _angles_rad(found: Sinograms, options: ScanOptions) -> tuple[Stack, tuple[float, ...]]:
    slices, views, detectors = shape = found.stack.shape
    angles = orbit.listed_angles_rad(options, 1 if options.is_cone else slices)
    if angles is None and found.angles_deg and options.arc_deg is None:
        angles = angles_from_degrees(found.angles_deg)
    arc = ""
    if angles is None:
        if options.geometry == "helical" and options.arc_deg is None:
            raise InputError("a helix needs --angles, or the degrees of all its turns as --arc")
        angles = orbit.arc_angles_rad(views, options)
        if options.arc_deg is None:
            arc = f" over {orbit.whole_deg(options)} degrees (unless they show otherwise)"
    if (stack := _in_order(found, len(angles), options)).shape[1] != len(angles):
        causes = {
            views + 1: "the list probably includes the end of the arc",
            slices: "it is probably a stack of projections; swap its first two axes",
            detectors: "it is probably transposed",
        }
        raise InputError(
            f"the sinogram has (slices, views, detectors) = {shape} but the angles have shape "
            f"({len(angles)},): {causes.get(len(angles), 'give one angle a view')}"
        )
    angles = orbit.turned(angles, options)
    way = "clockwise" if ScanGeometry(angles, 1, 1).is_clockwise else "anticlockwise"
    notes.info(
        "Taking the views%s as turning %s in the image, with their columns %s. The other "
        "way gives a mirror image: see --clockwise and --reverse-columns",
        arc,
        way,
        "reversed" if options.reverse_columns else "as ASTRA has them",
    )
    return stack, angles
