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
    if found.raw:
        others = {"geometry", "geometry_file", *orbit.ORBIT_OPTIONS, *SPACINGS}
        options.refuse(others, "to a scanner's own files, which hold their geometry")
        stack, geometry = found.stack, found.raw.geometry
    elif options.geometry_file:
        stack, geometry = _from_file(found, options)
    else:
        stack, geometry = found.stack, _from_options(found, options)
    if isinstance(options.center_offset_mm, float):
        geometry = replace(geometry, center_offset_mm=options.center_offset_mm)
    return stack, geometry


def is_sized(found: Sinograms, options: ScanOptions) -> bool:
    stated = options.given & {"pixel_size_mm", "detector_spacing_mm", "geometry_file"}
    return bool(stated or found.frame or found.raw)


def _from_file(found: Sinograms, options: ScanOptions) -> tuple[Stack, ScanGeometry]:
    stack, (rows, views, detectors) = found.stack, found.stack.shape
    read = orbit.file_geometry(rows, detectors, found.frame, options)
    if (listed := read.geometry.views) != views:
        hint = "; swap its first two axes" * (listed == rows and not found.are_views)
        raise InputError(
            f"the data have (rows, views, detectors) = {stack.shape}, but {options.geometry_file} "
            f"has {listed} views{hint}"
        )
    if (places := read.places) and (cone := read.geometry.cone):
        notes.info("The views are resampled onto an upright detector of %d rows", cone.rows)
        stack = stack.map_views(lambda view, lines: resampled(lines, places(view)), cone.rows)
    if read.reverses_detectors:
        stack = stack.pointwise(lambda lines: lines[:, ::-1])
    if read.reverses_rows:
        stack = stack.select(range(len(stack))[::-1])
    return stack, read.geometry


def _from_options(found: Sinograms, options: ScanOptions) -> ScanGeometry:
    if found.are_views and options.geometry is None:
        raise InputError(
            "the input holds a scanner's views; give --geometry cone with its distances and "
            "--detector-spacing, or --geometry-file, or --geometry parallel"
        )
    angles, fan = _angles_rad(found, options), orbit.fan_beam(options, may_assume=False)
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
    geometry = orbit.interleaved(geometry, options, 1 if options.is_cone else len(found.stack))
    if not options.is_cone:
        return geometry
    if options.geometry == "helical" and options.pitch is None:
        raise InputError("a helix needs --pitch: its feed a turn over the rows' height at the axis")
    if (row_spacing := options.row_spacing_mm or stored[1]) is None:
        notes.info("No --row-spacing: taking the detector's pixels as square")
    return with_rows(geometry, len(found.stack), row_spacing or spacing, options)


def _angles_rad(found: Sinograms, options: ScanOptions) -> tuple[float, ...]:
    slices, views, detectors = shape = found.stack.shape
    angles = orbit.listed_angles_rad(options, 1 if options.is_cone else slices)
    if angles is None and found.angles_deg and options.arc_deg is None:
        angles = angles_from_degrees(found.angles_deg)
    assumed = ""
    if angles is None:
        if options.geometry == "helical" and options.arc_deg is None:
            raise InputError("a helix needs --angles, or the degrees of all its turns as --arc")
        angles = orbit.arc_angles_rad(views, options)
        if options.arc_deg is None:
            assumed = f" over {orbit.whole_deg(options)} degrees, for want of --arc or --angles"
    if len(angles) != views:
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
        "Taking %d views%s, turning %s as the image is shown. "
        "If the gantry turned the other way, the image is mirrored: see --clockwise",
        views,
        assumed,
        way,
    )
    return angles
