"""Making a scan of somebody else's sinograms, from them and the options that describe them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry, angles_from_degrees
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.measurement import calibration, detector
from ctrecon.measurement.intake.misfit_report import densest, probes_of
from ctrecon.measurement.intake.options import ScanOptions
from ctrecon.measurement.noise import fill_dead_rays
from ctrecon.measurement.preparation import corrected
from ctrecon.scan import Scan
from ctrecon.series import Stack, axial_planes
from ctrecon.support.notes import notes
from ctrecon.units import WATER_ATTENUATION_PER_MM

# A metre and a half of water. No photon gets through more.
LARGEST_LINE_INTEGRAL = 30.0


def measured_scan(found: Sinograms, options: ScanOptions) -> Scan:
    angles = _angles_rad(found, options)
    stack = _line_integrals(found, options)
    probe = densest(probes_of(stack))
    _check_values(fill_dead_rays(probe), options)
    fan = options.fan(may_assume=False)
    magnification = fan.magnification if fan else 1
    pixel, spacing = options.pixel_size_mm, options.detector_spacing_mm
    if pixel is None and spacing is None:
        notes.warning("No --pixel-size or --detector-spacing: taking 1 mm, which scales all values")
    spacing = spacing or (pixel or 1) * magnification
    offset = options.center_offset_mm or 0.0
    geometry = ScanGeometry(angles, stack.shape[2], spacing, 0 if offset == "auto" else offset, fan)
    grid = _grid(geometry, options)
    thickness = options.slice_spacing_mm
    water = options.water_attenuation_per_mm
    if water is None and options.units == "attenuation":
        water = calibration.bulk_attenuation_per_mm(fill_dead_rays(probe), geometry) or 1.0
        notes.info("Solving as if the object's bulk, %.3g per mm, were water", water)
        if len(options.water_correction) == 1:
            raise InputError("a kVp's --water-correction is for HU; give --water-attenuation too")
    scan = Scan(
        stack,
        geometry,
        grid,
        axial_planes(len(stack), thickness or grid.pixel_size_mm, thickness),
        units=options.units or "hu",
        photons=np.inf if options.ideal and not options.photons else options.photons,
        ideal=options.ideal,
        water_attenuation_per_mm=water or WATER_ATTENUATION_PER_MM,
    ).correcting(**options.corrections())
    if offset == "auto":
        scan = _with_found_axis(scan, probe)
    return _from_skimage(scan) if options.centering == "skimage" else scan


def _line_integrals(found: Sinograms, options: ScanOptions) -> Stack:
    stack, flats, flat = found.stack, found.flats, options.flat
    if flats is not None:
        options.refuse(["flat"], "to a file that has flat fields")
        stack = Stack(stack.shape, lambda i: detector.line_integrals(found.stack[i], flats[i]))
    elif flat is not None:
        level = detector.air_level(probes_of(stack)) if flat == "auto" else flat
        notes.info("Taking the values as counts, with %.5g in air", level)
        stack = stack.map(lambda counts: detector.line_integrals(counts, level))
    elif found.holds_counts:
        raise InputError("the file holds counts and no flat fields; give --flat, which may be auto")
    if scale := options.scale:
        stack = stack.map(lambda lines: scale * lines)
    return stack


def _with_found_axis(scan: Scan, sinogram: np.ndarray) -> Scan:
    # The corrections that need the geometry, or change the detector, come later.
    rays = corrected(scan.correcting(scatter_correction=False, binning=1), sinogram[None])
    offset = calibration.find_center_offset_mm(rays)
    spacing = scan.geometry.detector_spacing_mm
    notes.info("Centre offset: %.4g mm, or %.2f detectors", offset, offset / spacing)
    return replace(scan, geometry=replace(scan.geometry, center_offset_mm=offset))


def _from_skimage(scan: Scan) -> Scan:
    """Its `radon` interpolates between pixels, much as our own model does."""
    if scan.geometry.fan or scan.geometry.center_offset_mm:
        raise InputError("--centering skimage is for a parallel beam with no --center-offset")
    sinograms = scan.sinograms.map(
        lambda lines: detector.from_skimage_centre(fill_dead_rays(lines), scan.geometry, scan.grid)
    )
    return replace(scan, sinograms=sinograms, source_pixel_size_mm=scan.grid.pixel_size_mm)


def _angles_rad(found: Sinograms, options: ScanOptions) -> tuple[float, ...]:
    slices, views, detectors = shape = found.stack.shape
    angles = options.listed_angles_rad()
    if angles is None and found.angles_deg and options.arc_deg is None:
        angles = angles_from_degrees(found.angles_deg)
    assumed = ""
    if angles is None:
        angles = options.even_angles_rad(views)
        if options.arc_deg is None:
            assumed = f" over {options.whole_deg} degrees, for want of --arc or --angles"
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
    angles = options.turned(angles)
    way = "clockwise" if ScanGeometry(angles, 1, 1).is_clockwise else "anticlockwise"
    notes.info(
        "Taking %d views%s, turning %s as the image is shown. "
        "If the gantry turned the other way, the image is mirrored: see --clockwise",
        views,
        assumed,
        way,
    )
    return angles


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


def _grid(geometry: ScanGeometry, options: ScanOptions) -> ImageGrid:
    """By default the image spans what the detector sees."""
    seen_mm = float(np.ptp(geometry.lines()[1][0])) + geometry.ray_spacing_mm
    size, pixel = options.size, options.pixel_size_mm
    if size is None:
        size = max(1, round(seen_mm / (pixel := pixel or geometry.ray_spacing_mm)))
    rows, columns = (size, size) if isinstance(size, int) else size
    pixel = pixel or seen_mm / max(rows, columns)
    return ImageGrid(rows, columns, pixel, pixel)
