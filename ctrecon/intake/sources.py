"""The first stage: from whatever the user names to a scan."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.intake import cones
from ctrecon.intake.choice import Source, choose_slices
from ctrecon.intake.description import assumed
from ctrecon.intake.images import scan_of_images
from ctrecon.intake.measured import measured_scan
from ctrecon.io.files.hdf5 import stored_kind
from ctrecon.io.scans.formats import holds_measurements, read_measurements
from ctrecon.io.scans.scan_file import read_scan
from ctrecon.options.scan import FAULT_OPTIONS, Calibrating, Corrections, Identity, ScanOptions
from ctrecon.scan import Scan
from ctrecon.series import Series, axial_planes

SLICE_OPTIONS = {"depth", "slice_spacing_mm"}
SCAN_FILE_OPTIONS = {"slices", "views", "size", "photons"}
SCAN_FILE_OPTIONS |= {*Identity.model_fields, *Calibrating.model_fields, *Corrections.model_fields}


def open_scan(
    source: Source | Scan, options: ScanOptions, seed: int = 0
) -> tuple[Scan, Callable[[Scan], Scan]]:
    """The whole scan, which says most of its scanner; and what takes from it, once it is
    calibrated, the slices and views that are wanted."""
    if isinstance(source, Scan):
        scan = _adjusted(source, options)
    elif not isinstance(source, Series) and holds_measurements(source, is_cone=options.is_cone):
        options.refuse({"series", "orientation", *FAULT_OPTIONS}, "to measured data")
        reading = options.model_dump(include={"key", "rotation_axis", "patient_axes"})
        found = read_measurements(source, **reading, given=options.given)
        scan = measured_scan(found, options)
        scan = replace(scan, assumed=assumed(found, scan.geometry, options))
    elif isinstance(source, Path) and stored_kind(source) not in (None, "series"):
        scan = _adjusted(read_scan(source), options)
    else:  # only what is wanted is simulated
        return scan_of_images(source, options, seed), lambda scan: scan

    def wanted(scan: Scan) -> Scan:
        scan = scan.select(choose_slices(options.slices, len(scan)))
        return scan.with_views(options.views) if options.views else scan

    return scan, wanted


def _adjusted(scan: Scan, options: ScanOptions) -> Scan:
    others = ScanOptions.model_fields.keys() - SCAN_FILE_OPTIONS
    if scan.crosses_slices:
        others -= SLICE_OPTIONS
    elif (spacing_mm := options.slice_spacing_mm) and not scan.placement().has_slice_spacing:
        others.remove("slice_spacing_mm")
        scan = replace(scan, planes=axial_planes(len(scan), spacing_mm, spacing_mm))
    options.refuse(others, "to a scan, which holds its own geometry")
    if options.photons and scan.noise.photons not in (None, options.photons):
        raise InputError("the scan holds its own noise level; leave out --photons")
    grid = scan.grid.resized(options.size) if options.size else scan.grid
    ideal, photons = scan.noise.ideal and grid == scan.grid, options.photons or scan.noise.photons
    scan = replace(scan, grid=grid, noise=replace(scan.noise, ideal=ideal, photons=photons))
    if scan.crosses_slices and options.given & SLICE_OPTIONS:
        return cones.with_wanted_slices(scan, options)
    return scan
