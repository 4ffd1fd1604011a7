"""Making a scan of somebody else's sinograms, from them and the options that describe them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ctrecon.calibration import coarse, detector
from ctrecon.calibration.applying import spanning_grid
from ctrecon.calibration.probes import densest, densest_section, probes_of, sections
from ctrecon.calibration.terms.unlit import shadow
from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid
from ctrecon.intake.cones import default_volume
from ctrecon.intake.description import described, is_sized
from ctrecon.io.scans.formats.fields import with_fields
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.options.scan import ScanOptions
from ctrecon.scan import Depth, Matrix, NoiseModel, Scan
from ctrecon.series import Plane, Stack, axial_planes
from ctrecon.support.notes import notes
from ctrecon.units import LARGEST_LINE_INTEGRAL, WATER_ATTENUATION_PER_MM

CLINICAL_MATRIX = 512
# Of an 8-bit picture; and the share of the brightest value below which one is dark.
LARGEST_GREY, DARK_SHARE = 255, 0.05
# Noise takes air no further below zero than half of this.
LEAST_DIP = 0.2


def measured_scan(found: Sinograms, options: ScanOptions) -> Scan:
    options.refuse(["detector_rows"], "to measured data")
    options = _with_stated(found, options)
    flat = options.flat if isinstance(options.flat, Path) else None
    found = with_fields(found, flat, options.dark)
    is_unsaid = found.holds_counts and not (found.flats or options.flat or options.scale)
    is_picture = is_unsaid and _shows_line_integrals(densest(probes_of(found.stack)))
    found = replace(found, holds_counts=found.holds_counts and not is_picture)
    found = replace(found, stack=_line_integrals(found, options))
    stack, geometry = described(found, options)
    matrix, raw = Matrix(options.size, options.pixel_size_mm), found.raw
    if raw and not any(matrix):
        matrix = Matrix(min(CLINICAL_MATRIX, geometry.detectors), None)
    grid = spanning_grid(geometry, matrix)
    planes, depth = _slices(replace(found, stack=stack), geometry, grid, options)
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
    if is_picture:
        raise InputError(_asking_for_scale(scan))
    _check_values(densest_section(sections(scan)), options)
    return scan


def _with_stated(found: Sinograms, options: ScanOptions) -> ScanOptions:
    """What the file states stands in for options not given, unless they name another beam."""
    beam = found.stated.get("geometry", options.geometry)
    if options.geometry_file or options.geometry not in (None, beam):
        return options
    stated = found.stated.items()
    if taken := {name: v for name, v in stated if v is not None and name not in options.given}:
        words = (
            f"{options.flag(name)} {v if isinstance(v, str) else format(v, '.6g')}"
            for name, v in taken.items()
        )
        notes.info("The file states %s", " ".join(words))
    return options.model_copy(update=taken)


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
        if not isinstance(flat, Path):
            options.refuse(["flat"], "to a file that has flat fields")
        stack = Stack(counts.shape, lambda i: detector.line_integrals(counts[i], flats[i]))
        if found.are_views:
            stack = counts.by_pixel(detector.line_integrals, np.asarray(flats)[:, 0])
    elif flat is not None or (found.holds_counts and not options.scale):
        level = flat if isinstance(flat, float) else detector.air_level(probes_of(counts))
        notes.info("Taking the values as counts, with %.5g in air", level)
        stack = counts.pointwise(lambda values: detector.line_integrals(values, level))
    if scale := options.scale:
        stack = stack.pointwise(lambda lines: scale * lines)
    return stack


def _shows_line_integrals(sinogram: np.ndarray) -> bool:
    """Air is dark in them. Counts are dark at the ends only in a shadow, and bright beside it."""
    sinogram = np.nan_to_num(sinogram, posinf=0, neginf=0)
    profile = ndimage.median_filter(np.median(sinogram, axis=0), 5, mode="nearest")
    lit = profile[profile > DARK_SHARE * profile.max()]
    if not lit.size or profile[[0, -1]].min() > DARK_SHARE * profile.max():
        return sinogram.max() <= LARGEST_GREY and _is_hill(profile)
    return sinogram.max() <= LARGEST_GREY or _is_hill(lit)


def _is_hill(profile: np.ndarray) -> bool:
    rim = len(profile) // 20
    return bool(
        np.median(profile[len(profile) // 3 :][: len(profile) // 3 + 1])
        > 1.1 * profile[[rim, -1 - rim]].max()
    )


def _asking_for_scale(scan: Scan) -> str:
    level = sections(scan)
    tissue = coarse.tissue_attenuation_per_mm(densest_section(level), level.geometry)
    likely = (
        f" --scale {scan.water_attenuation_per_mm / tissue:.4g} would make the object's bulk water."
        if tissue
        else ""
    )
    return (
        "air is dark in these views, so they show line integrals and not counts; give the line "
        f"integral of one grey level as --scale.{likely} If they are counts, give --flat auto"
    )


def _check_values(sinogram: np.ndarray, options: ScanOptions) -> None:
    sinogram = ndimage.median_filter(sinogram, 5, axes=(1,))  # bad channels are mended later
    if sinogram.max() < LARGEST_LINE_INTEGRAL:
        before, after = shadow(np.median(sinogram, axis=0))
        sinogram = sinogram[:, before : sinogram.shape[1] - after]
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
    # Air may read below zero, but the object does not read below air.
    if low < -LARGEST_LINE_INTEGRAL or (
        low < -max(high, LEAST_DIP) / 2 and ends > (low + high) / 2
    ):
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
