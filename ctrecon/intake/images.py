"""Making a scan of images, by the protocol that the options describe."""

import math
from dataclasses import replace
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry, covering_geometry
from ctrecon.grids import ImageGrid
from ctrecon.intake import cones, orbit
from ctrecon.intake.choice import Source, choose_slices, open_series
from ctrecon.intake.plausibility import warn_of_unusual_images
from ctrecon.io.files.hdf5 import stored_kind
from ctrecon.io.images.series_files import is_bare
from ctrecon.options.commands import ReadOptions
from ctrecon.options.scan import FAULT_OPTIONS, Faults, Protocol, Reading
from ctrecon.scan import Scan
from ctrecon.series import Series
from ctrecon.simulation.projection import simulate_scan

MAX_PHOTONS = 1e15


def scan_of_images(source: Source, options: Protocol, seed: int) -> Scan:
    options.refuse(Reading.model_fields, "to images")
    if options.ideal:
        options.refuse(FAULT_OPTIONS - {"detectors"}, "to an --ideal scan")
    series = _chosen_series(source, options)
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
    if options.geometry != "helical" or options.angles_deg is not None:
        geometry = orbit.interleaved(geometry, options)
        geometry = geometry.of_slices(range(min(len(series), options.interleave or 1)))
    warn_of_unusual_images(series)

    names = set(Faults.model_fields) if options.kvp else FAULT_OPTIONS
    ideal, faults = options.ideal, Faults(**options.model_dump(include=names))
    scan = simulate_scan(
        series, volume or grid, geometry, ideal=ideal, photons=photons, faults=faults, seed=seed
    )
    if volume:
        scan = scan if options.depth else cones.with_seen_slices(scan)
        scan = cones.with_wanted_slices(scan, options)
    return scan


def ct_images(source: Source, options: Protocol | ReadOptions) -> Series:
    """The chosen slices, for a command that takes images in HU and gives them again."""
    if isinstance(source, Path) and stored_kind(source) == "scan":
        raise InputError(f"{source} holds a scan, not images; `ctrecon reconstruct` takes it")
    series = _chosen_series(source, options)
    if series.units != "hu" or series.provenance.map_kind:
        raise InputError("the images do not hold CT numbers; give a series in HU")
    warn_of_unusual_images(series)
    return series


def _chosen_series(source: Source, options: Protocol | ReadOptions) -> Series:
    series, is_cone = open_series(source, options, options.series), getattr(options, "is_cone", 0)
    spacing_mm, first = options.slice_spacing_mm, series.planes[0]
    if not (is_cone or is_bare(source) or first.thickness_mm == spacing_mm):
        options.refuse(["slice_spacing_mm"], "to images that have a geometry")
    series = series.select(choose_slices(options.slices, len(series)))
    if is_cone and series.planes[0].height_mm > series.planes[-1].height_mm:
        return series.select(range(len(series))[::-1])
    return series


def _covering(grid: ImageGrid, options: Protocol) -> ScanGeometry:
    angles = orbit.listed_angles_rad(options)
    if angles is not None:
        options.refuse(["views"], "beside --angles")
    elif options.views is None:
        raise InputError(
            "the input holds images, so give --views (or --angles) to scan them; `ctrecon denoise` "
            "takes their noise away, and `ctrecon simulate --dose` adds more"
        )
    else:
        angles = orbit.arc_angles_rad(options.views, options)
    fan = orbit.fan_beam(options, may_assume=True)
    geometry = covering_geometry(grid, orbit.turned(angles, options), fan)
    spacing = options.detector_spacing_mm or geometry.detector_spacing_mm
    offset = float(options.center_offset_mm or 0)
    width = geometry.detectors * geometry.detector_spacing_mm + 2 * abs(offset)
    return replace(
        geometry,
        detectors=options.detectors or math.ceil(width / spacing - 1e-6),
        detector_spacing_mm=spacing,
        center_offset_mm=offset,
    )


def _listed_geometry(options: Protocol) -> ScanGeometry:
    options.refuse(["views", "center_offset_mm"], "beside --geometry-file")
    if not (options.detector_rows and options.detectors):
        raise InputError("to scan by a --geometry-file, give --detector-rows and --detectors")
    return orbit.file_geometry(options.detector_rows, options.detectors, None, options).geometry
