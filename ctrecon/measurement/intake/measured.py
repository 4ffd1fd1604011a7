"""Making a scan of somebody else's sinograms, from them and the options that describe them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.measurement import calibration, detector
from ctrecon.measurement.axis import Axis, find_axis, upright
from ctrecon.measurement.intake.cones import default_volume
from ctrecon.measurement.intake.description import described
from ctrecon.measurement.intake.misfit_report import densest, probes_of
from ctrecon.measurement.intake.options import ScanOptions
from ctrecon.measurement.noise import fill_dead_rays
from ctrecon.measurement.preparation import corrected
from ctrecon.measurement.sections import sections
from ctrecon.operators.filters import is_half_fan
from ctrecon.scan import Depth, Scan
from ctrecon.series import Plane, Stack, axial_planes
from ctrecon.support.notes import notes
from ctrecon.units import WATER_ATTENUATION_PER_MM

# A metre and a half of water. No photon gets through more.
LARGEST_LINE_INTEGRAL = 30.0
CLINICAL_MATRIX = 512


def measured_scan(found: Sinograms, options: ScanOptions) -> Scan:
    options.refuse(["detector_rows"], "to measured data")
    found = replace(found, stack=_line_integrals(found, options))
    stack, geometry = described(found, options)
    grid, raw = _grid(geometry, options, found.raw is not None), found.raw
    planes, depth = _slices(found, geometry, grid, options)
    water = options.water_attenuation_per_mm or (raw.water_attenuation_per_mm if raw else None)
    scan = Scan(
        stack,
        geometry,
        grid,
        planes,
        raw.header if raw else {},
        units=options.units or "hu",
        photons=np.inf if options.ideal and not options.photons else options.photons,
        ideal=options.ideal,
        water_attenuation_per_mm=water or WATER_ATTENUATION_PER_MM,
        depth=depth,
        exposure=raw.photons if raw and not options.photons else None,
    ).correcting(**options.corrections())
    flat = sections(scan)
    probes = probes_of(flat.sinograms)
    probe = fill_dead_rays(densest(probes))
    _check_values(probe, options)
    if water is None and options.units == "attenuation":
        water = calibration.bulk_attenuation_per_mm(probe, flat.geometry) or 1.0
        notes.info("Solving as if the object's bulk, %.3g per mm, were water", water)
        if len(options.water_correction) == 1:
            raise InputError("a kVp's --water-correction is for HU; give --water-attenuation too")
        scan, flat = (replace(each, water_attenuation_per_mm=water) for each in (scan, flat))
    if options.center_offset_mm == "auto":
        # A cone's sections are only nearly slices, so several have a say.
        axis = find_axis(scan) or _level_axis(flat, probes if depth else densest(probes)[None])
        scan = _with_axis(scan, axis)
        if is_half_fan(scan.geometry):
            scan = replace(scan, grid=_grid(scan.geometry, options, raw is not None))
    return _from_skimage(scan) if options.centering == "skimage" else scan


def _slices(
    found: Sinograms, geometry: ScanGeometry, grid: ImageGrid, options: ScanOptions
) -> tuple[tuple[Plane, ...], Depth | None]:
    if geometry.cone is None:
        thickness = options.slice_spacing_mm
        return axial_planes(len(found.stack), thickness or grid.pixel_size_mm, thickness), None
    depth = Depth.of(default_volume(geometry, grid, options))
    origin = found.raw.origin if found.raw else Plane((0.0, 0.0, 0.0))
    return tuple(origin.raised(height, depth.spacing_mm) for height in depth.heights_mm), depth


def _line_integrals(found: Sinograms, options: ScanOptions) -> Stack:
    counts, flats, flat = found.stack, found.flats, options.flat
    stack = counts
    if flats is not None:
        options.refuse(["flat"], "to a file that has flat fields")
        stack = Stack(counts.shape, lambda i: detector.line_integrals(counts[i], flats[i]))
        if found.are_views:
            air = np.asarray(flats)[:, 0]
            stack = counts.swapped().map(lambda view: detector.line_integrals(view, air)).swapped()
    elif flat is not None:
        level = detector.air_level(probes_of(counts)) if flat == "auto" else flat
        notes.info("Taking the values as counts, with %.5g in air", level)
        stack = counts.pointwise(lambda values: detector.line_integrals(values, level))
    elif found.holds_counts and not found.are_views:
        raise InputError("the file holds counts and no flat fields; give --flat, which may be auto")
    elif found.holds_counts and not options.scale:
        return _line_integrals(found, options.model_copy(update={"flat": "auto"}))
    if scale := options.scale:
        stack = stack.pointwise(lambda lines: scale * lines)
    return stack


def _level_axis(scan: Scan, sinograms: np.ndarray) -> Axis:
    # The corrections that need the geometry, or change the detector, come later.
    plain = replace(scan, geometry=replace(scan.geometry, center_offset_mm=0.0))
    plain = plain.correcting(scatter_correction=False, binning=1)
    found = [calibration.find_center_offset_mm(corrected(plain, each[None])) for each in sinograms]
    return Axis(float(np.median(found)), 0.0)


def _with_axis(scan: Scan, axis: Axis) -> Scan:
    offset, spacing = axis.offset_mm, scan.geometry.detector_spacing_mm
    notes.info("Centre offset: %.4g mm, or %.2f detectors", offset, offset / spacing)
    scan = replace(scan, geometry=replace(scan.geometry, center_offset_mm=offset))
    if not axis.tilt:
        return scan
    notes.info("The axis leans by %.2f degrees, so the views are turned", np.degrees(axis.tilt))
    return replace(scan, sinograms=upright(scan, axis))


def _from_skimage(scan: Scan) -> Scan:
    """Its `radon` interpolates between pixels, much as our own model does."""
    if scan.geometry.fan or scan.geometry.center_offset_mm:
        raise InputError("--centering skimage is for a parallel beam with no --center-offset")
    sinograms = scan.sinograms.map(
        lambda lines: detector.from_skimage_centre(fill_dead_rays(lines), scan.geometry, scan.grid)
    )
    return replace(scan, sinograms=sinograms, source_pixel_size_mm=scan.grid.pixel_size_mm)


def _check_values(sinogram: np.ndarray, options: ScanOptions) -> None:
    sinogram = ndimage.median_filter(sinogram, 5, axes=(1,))  # bad channels are mended later
    low, high = np.percentile(sinogram, [1, 99.9])
    if calibration.looks_transposed(sinogram):
        raise InputError(
            f"a slice's shape {sinogram.shape} should be (views, detectors), but its values "
            f"suggest {sinogram.shape[::-1]}: it is probably transposed"
        )
    ends = np.median(sinogram[:, [0, -1]])
    if ends > 0 and ends > 1.5 * np.median(sinogram.min(axis=1)) and ends > 0.8 * high:
        raise InputError(
            "the sinogram is highest at the detector's ends, so it probably holds intensities; "
            "give the counts in air as --flat, which may be auto"
        )
    if low < -max(high, 0) / 2:
        raise InputError(
            f"the sinogram falls to {low:.3g}, but line integrals of attenuation are not "
            "negative; project mu = 0.0192 (1 + HU / 1000) per mm, not HU"
        )
    if high > LARGEST_LINE_INTEGRAL and options.units != "attenuation":
        raise InputError(
            f"the sinogram reaches {high:.3g}, too high for line integrals of attenuation; "
            "give --scale, --flat for counts, or --units attenuation. Images must be in HU"
        )


def _grid(geometry: ScanGeometry, options: ScanOptions, is_clinical: bool) -> ImageGrid:
    """By default the image spans what the detector sees."""
    distances = geometry.distances_mm()
    width_mm = 2 * np.abs(distances).max() if is_half_fan(geometry) else np.ptp(distances)
    seen_mm = float(width_mm) + geometry.ray_spacing_mm
    size, pixel = options.size, options.pixel_size_mm
    if size is None and pixel is None and is_clinical:
        size = min(CLINICAL_MATRIX, geometry.detectors)
    if size is None:
        size = max(1, round(seen_mm / (pixel := pixel or geometry.ray_spacing_mm)))
    rows, columns = (size, size) if isinstance(size, int) else size
    pixel = pixel or seen_mm / max(rows, columns)
    return ImageGrid(rows, columns, pixel, pixel)
