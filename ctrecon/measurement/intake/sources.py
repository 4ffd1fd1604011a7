"""From whatever the user names to a scan."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry, covering_geometry
from ctrecon.io.files.hdf5 import stored_kind
from ctrecon.io.images.dicom import deidentify
from ctrecon.io.images.series_files import is_bare, read_series
from ctrecon.io.scans.itk_views import ITK_SUFFIXES
from ctrecon.io.scans.scan_file import read_scan
from ctrecon.io.scans.sinograms import ARRAY_SUFFIXES, read_sinograms
from ctrecon.io.scans.views import holds_views, read_views
from ctrecon.measurement.intake import cones
from ctrecon.measurement.intake.measured import measured_scan
from ctrecon.measurement.intake.misfit_report import warn_of_misfit
from ctrecon.measurement.intake.options import (
    CORRECTION_OPTIONS,
    FAULT_OPTIONS,
    SINOGRAM_OPTIONS,
    ScanOptions,
    choose_slices,
)
from ctrecon.measurement.intake.plausibility import warn_of_unusual_images
from ctrecon.measurement.simulation import simulate_scan
from ctrecon.scan import Scan
from ctrecon.series import Series, Stack, axial_planes
from ctrecon.units import AIR_HU

MAX_PHOTONS = 1e15
SLICE_OPTIONS = {"depth", "slice_spacing_mm"}
SCAN_FILE_OPTIONS = {"slices", "deidentify", "views", "size", "photons", "filtration_mm"}

Source = Path | Series | np.ndarray


def open_scan(source: Source | Scan, options: ScanOptions, seed: int = 0) -> Scan:
    """Read a scan or a bare sinogram, or simulate a scan of images; and warn of any misfit."""
    scan = _stored_scan(source, options)
    if scan is None:
        assert not isinstance(source, Scan)
        warn_of_misfit(scan := scan_of_images(source, options, seed))
        return scan
    scan = scan.select(choose_slices(options.slices, len(scan)))
    if options.deidentify:
        anonymous = deidentify(scan.placement())
        scan = replace(scan, planes=anonymous.planes, header=anonymous.header)
    kept = scan.with_views(options.views) if options.views else scan
    warn_of_misfit(scan)
    return kept


def _stored_scan(source: Source | Scan, options: ScanOptions) -> Scan | None:
    """None if `source` holds images."""
    if isinstance(source, Scan):
        return _adjusted(source, options)
    if isinstance(source, Series):
        return None
    if isinstance(source, np.ndarray):
        return _array_scan(source, options)
    path = source
    if holds_views(path) or _holds_projections(path, options):
        options.refuse({"series", "key", *FAULT_OPTIONS}, "to a scanner's views")
        axis = options.rotation_axis or ("vertical" if options.geometry_file else None)
        found = read_views(path, horizontal_axis=None if axis is None else axis == "horizontal")
        return measured_scan(found, options)
    kind = stored_kind(path)
    if kind == "array" or (path.is_file() and path.suffix.lower() in ARRAY_SUFFIXES):
        return _array_scan(path, options)
    return None if kind in (None, "series") else _adjusted(read_scan(path), options)


def _array_scan(source: Path | np.ndarray, options: ScanOptions) -> Scan | None:
    found = read_sinograms(source, options.key)
    if is_bare(source) and _holds_air_in_hu(found.stack):
        return None
    options.refuse({"series", "rotation_axis", *FAULT_OPTIONS}, "to a sinogram")
    return measured_scan(found, options)


def _holds_projections(path: Path, options: ScanOptions) -> bool:
    """RTK keeps views in the formats that hold images too."""
    if path.suffix.lower() not in ITK_SUFFIXES or not options.is_cone:
        return False
    return not _holds_air_in_hu(read_views(path, horizontal_axis=False).stack.swapped())


def scan_of_images(source: Source, options: ScanOptions, seed: int) -> Scan:
    options.refuse(SINOGRAM_OPTIONS, "to images")
    if options.ideal:
        options.refuse(FAULT_OPTIONS - {"detectors"}, "to an --ideal scan")
    series = _open_series(source, options)
    if options.center_offset_mm == "auto":
        raise InputError("--center-offset auto is for measured sinograms; give millimetres")
    photons = options.photons or math.inf
    if MAX_PHOTONS < photons < math.inf:
        raise InputError(f"--photons can be at most {MAX_PHOTONS:g}; leave it out for no noise")
    grid = series.grid.resized(options.size) if options.size else series.grid
    geometry = _listed_geometry(options) if options.geometry_file else _covering(grid, options)
    volume = cones.source_volume(series, grid, options) if options.is_cone else None
    if volume and not geometry.cone:
        geometry = cones.covering_cone(geometry, volume, options)
    warn_of_unusual_images(series)

    ideal, faults = options.ideal, options.faults()
    scan = simulate_scan(
        series, volume or grid, geometry, ideal=ideal, photons=photons, faults=faults, seed=seed
    )
    if volume:
        scan = scan if options.depth else cones.with_seen_slices(scan)
        scan = cones.with_wanted_slices(scan, options)
    return scan.correcting(**options.corrections())


def _covering(grid: ImageGrid, options: ScanOptions) -> ScanGeometry:
    angles = options.listed_angles_rad()
    if angles is not None:
        options.refuse(["views"], "beside --angles")
    elif options.views is None:
        raise InputError("the input holds images, so give --views (or --angles) to scan them")
    else:
        angles = options.even_angles_rad(options.views)
    geometry = covering_geometry(grid, options.turned(angles), options.fan(may_assume=True))
    spacing = options.detector_spacing_mm or geometry.detector_spacing_mm
    offset = float(options.center_offset_mm or 0)
    width = geometry.detectors * geometry.detector_spacing_mm + 2 * abs(offset)
    return replace(
        geometry,
        detectors=options.detectors or math.ceil(width / spacing - 1e-6),
        detector_spacing_mm=spacing,
        center_offset_mm=offset,
    )


def _listed_geometry(options: ScanOptions) -> ScanGeometry:
    options.refuse(["views", "center_offset_mm"], "beside --geometry-file")
    if not (options.detector_rows and options.detectors):
        raise InputError("to scan by a --geometry-file, give --detector-rows and --detectors")
    return options.file_geometry(options.detector_rows, options.detectors, None).geometry


def _open_series(source: Source, options: ScanOptions) -> Series:
    is_array = is_bare(source)
    if not is_array:
        sizes = ["pixel_size_mm"] if options.is_cone else ["pixel_size_mm", "slice_spacing_mm"]
        options.refuse(sizes, "to images that have a geometry")
    elif options.is_cone and options.slice_spacing_mm is None:
        raise InputError("a cone needs the array's --slice-spacing")
    if isinstance(source, Series):
        options.refuse(["series"], "to a Series")
        series = source
    else:
        series = read_series(source, series=options.series, pixel_size_mm=options.pixel_size_mm)
    if (spacing := options.slice_spacing_mm) and is_array:
        series = replace(series, planes=axial_planes(len(series), spacing, spacing))
    series = series.select(choose_slices(options.slices, len(series)))
    if options.is_cone and series.planes[0].height_mm > series.planes[-1].height_mm:
        series = series.select(range(len(series))[::-1])
    return deidentify(series) if options.deidentify else series


def _holds_air_in_hu(stack: Stack) -> bool:
    """Images in HU bottom out near air, or at a scanner's padding. Line integrals never do."""
    return 4 * AIR_HU < stack[len(stack) // 2].min() < AIR_HU / 2


def _adjusted(scan: Scan, options: ScanOptions) -> Scan:
    others = options.given - SCAN_FILE_OPTIONS - CORRECTION_OPTIONS
    options.refuse(
        others - SLICE_OPTIONS if scan.depth else others, "to a scan, which holds its own geometry"
    )
    if options.photons and scan.photons not in (None, options.photons):
        raise InputError("the scan holds its own noise level; leave out --photons")
    grid = scan.grid.resized(options.size) if options.size else scan.grid
    ideal = scan.ideal and grid == scan.grid
    scan = replace(scan, grid=grid, ideal=ideal, photons=options.photons or scan.photons)
    if options.given & SLICE_OPTIONS:
        scan = cones.with_wanted_slices(scan, options)
    return scan.correcting(**options.corrections())
