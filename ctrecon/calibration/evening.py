"""Corrections of the whole detector, which come before its views are turned upright."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from ctrecon.errors import InputError
from ctrecon.scan import Scan


def evened(scan: Scan) -> Scan:
    """Without the rays in the collimator's shadow, and without what each pixel adds to all views.

    As many columns go at each end, so that the detector keeps its middle. Any other shaded ones are
    dead until `rays.corrected` drops them.
    """
    known, (top, bottom) = scan.calibration, scan.calibration.shadow_rows
    if cut := min(known.shadow_columns):
        scan = without_columns(scan, cut, cut)
    if top or bottom:
        scan = scan.select_rows(range(top, len(scan.sinograms) - bottom))
    rows, _, detectors = scan.sinograms.shape
    errors = known.air_level + polynomial.polyval(across(detectors), known.air_profile or 0.0)
    before, after = shaded_columns(scan)
    errors[[*range(before), *range(detectors - after, detectors), *known.dead_channels]] = np.nan
    if known.pixel_errors:
        if len(known.pixel_errors) != rows:
            raise InputError(
                f"the calibration holds the gains of {len(known.pixel_errors)} detector rows, and "
                f"this scan has {rows}; give the same rows, or calibrate this scan"
            )
        errors = errors + known.pixel_errors
    if not errors.any():
        return scan
    frame = np.broadcast_to(errors.astype(np.float32), (rows, detectors))
    return replace(scan, sinograms=scan.sinograms.by_pixel(np.subtract, frame))


def without_columns(scan: Scan, before: int, after: int) -> Scan:
    sinograms = scan.sinograms.select_columns(range(before, scan.geometry.detectors - after))
    return replace(scan, sinograms=sinograms, geometry=scan.geometry.widened(-before, -after))


def across(detectors: int) -> np.ndarray:
    """The variable of `air_profile`."""
    return np.linspace(-1, 1, detectors)


def shaded_columns(scan: Scan) -> tuple[int, int]:
    """Those that an evened scan still has at each end."""
    before, after = scan.calibration.shadow_columns
    return max(0, before - after), max(0, after - before)
