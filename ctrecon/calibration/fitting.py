"""The calibration stage: what the user, the file and the rays themselves say of the scanner."""

import math

import numpy as np

from ctrecon.calibration.applying import calibrated
from ctrecon.calibration.axis import find_axis
from ctrecon.calibration.consistency import estimate_scatter
from ctrecon.calibration.misfit_report import warn_of_misfit
from ctrecon.calibration.probes import densest_section, sections
from ctrecon.calibration.rays import corrected
from ctrecon.errors import InputError
from ctrecon.options.scan import Corrections, ScanOptions
from ctrecon.scan import Scan
from ctrecon.scanner import Calibration
from ctrecon.support.notes import notes
from ctrecon.units import WATER_ATTENUATION_PER_MM


def calibrate(scan: Scan, options: ScanOptions) -> Calibration:
    """With a warning wherever the rays contradict it."""
    calibration = fit_calibration(scan, options)
    warn_of_misfit(calibrated(scan, calibration))
    return calibration


def fit_calibration(scan: Scan, options: ScanOptions) -> Calibration:
    known = _stated(scan, options)
    if options.units == "attenuation" and known.water_attenuation_per_mm is None:
        if len(options.water_correction) == 1:
            raise InputError("a kVp's --water-correction is for HU; give --water-attenuation too")
        bulk = _bulk_attenuation_per_mm(sections(scan)) or 1.0
        notes.info("Solving as if the object's bulk, %.3g per mm, were water", bulk)
        known = known.knowing("data", water_attenuation_per_mm=bulk)
    if options.center_offset_mm == "auto":
        offset_mm, tilt = find_axis(calibrated(scan, known))
        spacing_mm = scan.geometry.detector_spacing_mm
        notes.info("Centre offset: %.4g mm, or %.2f detectors", offset_mm, offset_mm / spacing_mm)
        known = known.knowing("data", center_offset_mm=offset_mm)
        if tilt:
            degrees = math.degrees(tilt)
            notes.info("The axis leans by %.2f degrees, so the views are turned", degrees)
            known = known.knowing("data", axis_tilt=tilt)
    if options.scatter_correction and scan.crosses_slices:
        known = known.knowing("data", scatter_level=_level_scatter(calibrated(scan, known)))
    return known


def _stated(scan: Scan, options: ScanOptions) -> Calibration:
    if options.kvp is None and len(options.water_correction) != 1:
        options.refuse(["filtration_mm"], "without a kVp")
    known = Calibration()
    if offset_mm := scan.geometry.center_offset_mm:
        known = known.knowing("file", center_offset_mm=offset_mm)
    if scan.water_attenuation_per_mm != WATER_ATTENUATION_PER_MM:
        known = known.knowing("file", water_attenuation_per_mm=scan.water_attenuation_per_mm)
    names = [*Corrections.model_fields, "center_offset_mm", "centering", "water_attenuation_per_mm"]
    given = {name: getattr(options, name) for name in names if name in options.given}
    return known.knowing("user", **{name: v for name, v in given.items() if v != "auto"})


def _bulk_attenuation_per_mm(scan: Scan) -> float:
    """The attenuation of the uniform disc whose projections have the same mass and energy."""
    positive, spacing_mm = (
        densest_section(scan).clip(min=0).astype(float),
        scan.geometry.ray_spacing_mm,
    )
    mass, energy = ((positive**power).sum(axis=1) * spacing_mm for power in (1, 2))
    # For a disc, mass = pi mu r^2 and energy = 16/3 mu^2 r^3.
    return float(np.median((3 * energy / 16) ** 2 * np.pi**3 / (mass**3 + 1e-30)))


def _level_scatter(scan: Scan) -> tuple[float, float]:
    """Of rays that cross slices, only the level ones can tell."""
    level = sections(scan).correcting(scatter_correction=False, water_correction=())
    rays = corrected(level, np.asarray(level.sinograms))
    return estimate_scatter(rays.probe(int(rays.lines.sum(axis=(1, 2)).argmax())))
