"""Other programs' conventions: the order of an array's axes, and scikit-image's centre."""

import math

import numpy as np

from ctrecon.calibration.probes import PROBED_SLICES, probes_of
from ctrecon.scan import Scan
from ctrecon.support.notes import notes

SKIMAGE_OFFSET_WITHIN = 0.15
ROUNDING = 1e-5


def looks_views_first(scan: Scan) -> bool:
    """Turning changes a view's shape and hardly its mass. From row to row, both change."""
    planes = np.nan_to_num(probes_of(scan.sinograms), posinf=0, neginf=0)
    planes = planes[:, :: max(1, planes.shape[1] // PROBED_SLICES)]

    def change_of_mass(axis: int) -> float:
        """The median passes over a blank frame."""
        changes = np.diff(planes, axis=axis)
        return float(np.median(np.abs(changes.sum(axis=2)) / (np.abs(changes).sum(axis=2) + 1e-30)))

    return planes.shape[1] == 1 or (len(planes) > 1 and 0 < change_of_mass(0) < change_of_mass(1))


def skimage_offset_mm(scan: Scan) -> float:
    """Its axis is on bin N // 2."""
    return (1 - scan.geometry.detectors % 2) / 2 * scan.geometry.detector_spacing_mm


def skimage_centre(scan: Scan) -> dict[str, object]:
    """Its image also turns about pixel N // 2, which only moves the object, so that the views
    agree either way. It is known by its sums per pixel, its bins, and where its first view lies.
    """
    geometry, (rows, columns) = scan.geometry, scan.grid.shape
    spacing_mm, known = geometry.detector_spacing_mm, scan.calibration
    has_its_bins = rows == columns and geometry.detectors in (rows, math.ceil(math.sqrt(2) * rows))
    is_per_pixel = np.allclose([known.scale or 1, scan.grid.pixel_size_mm], spacing_mm, rtol=1e-3)
    if geometry.fan or "centering" in known.sources or not (has_its_bins and is_per_pixel):
        return {}
    offset_mm = skimage_offset_mm(scan)
    if abs(geometry.center_offset_mm - offset_mm) > SKIMAGE_OFFSET_WITHIN * spacing_mm:
        return {}
    if not (offset_mm or _sums_whole_columns(scan)):
        return {}
    notes.info("These are scikit-image's sums, so the image is centred on pixel N // 2")
    return {"centering": "skimage", "center_offset_mm": offset_mm}


def _sums_whole_columns(scan: Scan) -> bool:
    """About the middle, odd bins at 0 degrees lie between an even image's columns. Each is then a
    mean of two, and their alternating sum is zero. With noise, nothing can be told."""
    if scan.grid.columns % 2 or scan.geometry.angles_rad[0]:
        return False
    view = probes_of(scan.sinograms, 1)[0, 0].astype(float)
    beside = (len(view) - scan.grid.columns) // 2
    is_exact = beside > 0 and not view[:beside].any() and not view[-beside - 1 :].any()
    return is_exact and abs(view[::2].sum() - view[1::2].sum()) > ROUNDING * view.max()
