"""Making a scan of somebody else's sinograms, from them and the options that describe them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ctrecon.calibration import detector
from ctrecon.calibration.applying import spanning_grid
from ctrecon.calibration.probes import densest_section, probes_of, sections
from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.intake.cones import default_volume
from ctrecon.intake.description import described, is_sized
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.options.scan import ScanOptions
from ctrecon.scan import Depth, Matrix, NoiseModel, Scan
from ctrecon.series import Plane, Stack, axial_planes
from ctrecon.support.notes import notes
from ctrecon.units import LARGEST_LINE_INTEGRAL, WATER_ATTENUATION_PER_MM

CLINICAL_MATRIX = 512


def measured_scan(found: Sinograms, options: ScanOptions) -> Scan:
    options.refuse(["detector_rows"], "to measured data")
    found = replace(found, stack=_line_integrals(found, options))
    stack, geometry = described(found, options)
    matrix, raw = Matrix(options.size, options.pixel_size_mm), found.raw
    if raw and not any(matrix):
        matrix = Matrix(min(CLINICAL_MATRIX, geometry.detectors), None)
    grid = spanning_grid(geometry, matrix)
    planes, depth = _slices(found, geometry, grid, options)
    water = options.water_attenuation_per_mm or (raw.water_attenuation_per_mm if raw else None)
    photons = options.photons or (np.inf if options.ideal else None)
    exposure = raw.photons if raw and not options.photons else None
    scan = Scan(
        stack,
        geometry,
        grid,
        planes,
        raw.header if raw else {},
        options.units or "hu",
        NoiseModel(photons, exposure, options.ideal),
        water or WATER_ATTENUATION_PER_MM,
        depth,
        is_sized=is_sized(found, options),
        matrix=matrix,
    )
    _check_values(densest_section(sections(scan)), options)
    return scan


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


def _check_values(sinogram: np.ndarray, options: ScanOptions) -> None:
    sinogram = ndimage.median_filter(sinogram, 5, axes=(1,))  # bad channels are mended later
    low, high = np.percentile(sinogram, [1, 99.9])
    if _looks_transposed(sinogram):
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
    if high > LARGEST_LINE_INTEGRAL and options.scatter_correction:
        raise InputError(
            f"the sinogram reaches {high:.3g}, so it holds no true line integrals, which "
            "--scatter-correction needs; give the --scale that makes them so"
        )


def _looks_transposed(sinogram: np.ndarray) -> bool:
    """Every view sees about the same mass, and the detectors do not."""

    def unevenness(axis: int) -> float:
        sums = sinogram.sum(axis=axis)
        return float(sums.std() / (abs(sums.mean()) + 1e-30))

    # A truncated object's views differ in mass too, but none of them is air.
    masses = sinogram.sum(axis=1)
    has_air_rows = masses[[0, -1]].min() < masses.max() / 5
    return min(sinogram.shape) > 2 and has_air_rows and unevenness(1) > max(0.2, 3 * unevenness(0))
