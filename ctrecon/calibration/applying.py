"""A calibration and a scan give a scan. Its rows are corrected as they are loaded, by `rays`."""

from dataclasses import replace

import numpy as np

from ctrecon.calibration.detector import from_skimage_centre, shifted
from ctrecon.calibration.noise import fill_dead_rays
from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.operators.filters import is_half_fan
from ctrecon.scan import Matrix, Scan
from ctrecon.scanner import Calibration
from ctrecon.series import Stack


def calibrated(scan: Scan, calibration: Calibration) -> Scan:
    water = calibration.water_attenuation_per_mm or scan.water_attenuation_per_mm
    scan = replace(scan, calibration=calibration, water_attenuation_per_mm=water)
    if (offset_mm := calibration.center_offset_mm) is not None:
        scan = replace(scan, geometry=replace(scan.geometry, center_offset_mm=offset_mm))
        if scan.matrix and is_half_fan(scan.geometry):
            scan = replace(scan, grid=spanning_grid(scan.geometry, scan.matrix))
    if calibration.axis_tilt:
        scan = replace(scan, sinograms=_upright(scan, calibration.axis_tilt))
    return _from_skimage(scan) if calibration.centering == "skimage" else scan


def spanning_grid(geometry: ScanGeometry, matrix: Matrix) -> ImageGrid:
    """Unless both its size and its pixels are given, the image spans what the detector sees."""
    distances, (size, pixel) = geometry.distances_mm(), matrix
    width_mm = 2 * np.abs(distances).max() if is_half_fan(geometry) else np.ptp(distances)
    seen_mm = float(width_mm) + geometry.ray_spacing_mm
    if size is None:
        size = max(1, round(seen_mm / (pixel := pixel or geometry.ray_spacing_mm)))
    rows, columns = (size, size) if isinstance(size, int) else size
    pixel = pixel or seen_mm / max(rows, columns)
    return ImageGrid(rows, columns, pixel, pixel)


def _upright(scan: Scan, tilt: float) -> Stack:
    """The views, turned by two shears so that the axis runs along a column."""
    geometry, cone = scan.geometry, scan.geometry.cone
    assert cone is not None
    across = -tilt * cone.row_positions_mm() / geometry.detector_spacing_mm
    along = tilt * geometry.detector_positions_mm() / cone.row_spacing_mm

    def turned(_: int, view: np.ndarray) -> np.ndarray:
        dead = ~np.isfinite(view)
        if dead.all():
            return view
        lines = shifted(shifted(fill_dead_rays(view), across[:, None]).T, along[:, None]).T
        return np.where(dead, np.nan, lines)

    return scan.sinograms.map_views(turned, cone.rows)


def _from_skimage(scan: Scan) -> Scan:
    """Its `radon` interpolates between pixels, much as our own model does."""
    if scan.geometry.fan or scan.geometry.center_offset_mm:
        raise InputError("--centering skimage is for a parallel beam with no --center-offset")
    sinograms = scan.sinograms.map(
        lambda lines: from_skimage_centre(fill_dead_rays(lines), scan.geometry, scan.grid)
    )
    noise = replace(scan.noise, source_pixel_size_mm=scan.grid.pixel_size_mm)
    return replace(scan, sinograms=sinograms, noise=noise)
