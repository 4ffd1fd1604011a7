"""A calibration and a scan give a scan. Its rows are corrected as they are loaded, by `rays`."""

import math
from dataclasses import replace

import numpy as np

from ctrecon.calibration.detector import from_skimage_centre, shifted
from ctrecon.calibration.evening import evened
from ctrecon.calibration.noise import fill_dead_rays
from ctrecon.coverage import seen_slices
from ctrecon.geometry import FanBeam, ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.filters import is_half_fan
from ctrecon.scan import Matrix, Scan
from ctrecon.scanner import Calibration
from ctrecon.series import Stack, axial_planes


def calibrated(scan: Scan, calibration: Calibration) -> Scan:
    scan = as_measured(scan, calibration)
    scan = replace(scan, geometry=placed(scan.geometry, calibration, scan.geometry))
    if scan.matrix and is_half_fan(scan.geometry):
        scan = replace(scan, grid=spanning_grid(scan.geometry, scan.matrix))
    scan = with_wobble(scan, calibration.wobble_mm)
    if calibration.roll_deg:
        scan = replace(scan, sinograms=_upright(scan))
    if calibration.rows_reversed:
        scan = _mirrored(scan)
    if calibration.centering == "skimage":
        scan = _from_skimage(scan)
    if "depth" in scan.assumed and (calibration.helix_pitch or calibration.views_first):
        middle = VolumeGrid(scan.grid, 1, scan.volume.slice_spacing_mm)
        scan = scan.into(middle.with_slices(seen_slices(middle, scan.geometry)))
    return scan.select_views(kept_views(scan)) if calibration.blank_views else scan


def as_measured(scan: Scan, calibration: Calibration) -> Scan:
    """With its axes in order and its detector evened, and with each ray still where it was."""
    water = calibration.water_attenuation_per_mm or scan.water_attenuation_per_mm
    scan = _swapped(scan) if calibration.views_first else scan
    return evened(replace(scan, calibration=calibration, water_attenuation_per_mm=water))


def with_wobble(scan: Scan, shifts_mm: tuple[float, ...]) -> Scan:
    """A cone's geometry can hold it. Other views are moved as they load, which rings at edges."""
    scan, geometry = scan.correcting(wobble_mm=shifts_mm), scan.geometry
    if not (shifts_mm and geometry.cone):
        return scan
    detector = geometry.shifts_mm[1] - np.outer(shifts_mm, [1, 0, 0])
    cone = replace(geometry.cone, detector_shifts_mm=tuple(detector))
    return replace(scan, geometry=replace(geometry, cone=cone))


def kept_views(scan: Scan) -> list[int]:
    return np.setdiff1d(range(scan.geometry.views), scan.calibration.blank_views).tolist()


def placed(geometry: ScanGeometry, calibration: Calibration, whole: ScanGeometry) -> ScanGeometry:
    """Where the rays really passed, for a `geometry` that holds some views of `whole`."""
    angles, fan, cone = geometry.angles_rad, geometry.fan, geometry.cone
    stretch = calibration.gantry_arc_deg / whole.arc_deg if calibration.gantry_arc_deg else 1.0
    if calibration.includes_end:
        stretch *= whole.views / (whole.views - 1)
    if stretch != 1 or calibration.turns_back:
        turned = (geometry.turned_rad - angles[0]) * (
            -stretch if calibration.turns_back else stretch
        )
        angles = tuple(np.fmod(angles[0] + turned, math.tau))
    if fan and (factor := calibration.distance_factor) != 1:
        fan = FanBeam(
            factor * fan.source_distance_mm, factor * fan.detector_distance_mm, fan.curved
        )
    if cone and whole.is_helical:
        rise = (calibration.helix_pitch or whole.pitch) / whole.pitch * stretch
        cone = cone.rising(-rise if calibration.rows_reversed else rise)
    offset_mm = calibration.center_offset_mm
    offset_mm = geometry.center_offset_mm if offset_mm is None else offset_mm
    return replace(geometry, angles_rad=angles, center_offset_mm=offset_mm, fan=fan, cone=cone)


def row_positions_mm(scan: Scan) -> np.ndarray:
    """On the detector, from the source's plane. A stack of slices is centred on it."""
    if cone := scan.geometry.cone:
        return cone.row_positions_mm()
    spacing_mm = scan.planes[0].thickness_mm or scan.geometry.detector_spacing_mm
    return (np.arange(len(scan)) - (len(scan) - 1) / 2) * spacing_mm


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


def _swapped(scan: Scan) -> Scan:
    """The same arc and pitch, in as many even steps as the scan was taken to have rows."""
    old, (views, rows, _) = scan.geometry, scan.sinograms.shape
    turns = np.arange(views) / views * old.arc_deg / 360
    angles = np.fmod(turns, 1) * (-math.tau if old.is_clockwise else math.tau)
    cone, planes = old.cone, scan.planes
    if cone:
        heights = (turns - turns.mean()) * old.pitch * rows * old.row_height_mm
        shifts = tuple((0.0, 0.0, z) for z in heights.tolist()) if old.is_helical else ()
        cone = replace(cone, rows=rows, source_shifts_mm=shifts, detector_shifts_mm=shifts)
    else:
        planes = axial_planes(rows, planes[1].height_mm, planes[0].thickness_mm)
    geometry = replace(old, angles_rad=tuple(angles), cone=cone)
    return replace(scan, sinograms=scan.sinograms.swapped(), geometry=geometry, planes=planes)


def _upright(scan: Scan) -> Stack:
    """The views, turned by two shears so that the axis runs along a column."""
    geometry, heights = scan.geometry, row_positions_mm(scan)
    tilt = math.radians(scan.calibration.roll_deg)
    across = -tilt * heights / geometry.detector_spacing_mm
    along = tilt * geometry.detector_positions_mm() / (np.ptp(heights[:2]) or math.inf)

    def turned(_: int, view: np.ndarray) -> np.ndarray:
        dead = ~np.isfinite(view)
        if dead.all():
            return view
        lines = shifted(shifted(fill_dead_rays(view), across[:, None]).T, along[:, None]).T
        return np.where(dead, np.nan, lines)

    return scan.sinograms.map_views(turned, len(heights))


def _mirrored(scan: Scan) -> Scan:
    """Along z, which turns a helix that falls into the one that was stated."""
    cone = scan.geometry.cone
    assert cone is not None
    cone = replace(cone.rising(-1), row_offset_mm=-cone.row_offset_mm)
    sinograms = scan.sinograms.select(range(cone.rows)[::-1])
    return replace(scan, sinograms=sinograms, geometry=replace(scan.geometry, cone=cone))


def _from_skimage(scan: Scan) -> Scan:
    """Its `radon` interpolates between pixels, much as our own model does."""
    geometry = replace(scan.geometry, center_offset_mm=0.0)
    sinograms = scan.sinograms.map(
        lambda lines: from_skimage_centre(fill_dead_rays(lines), geometry, scan.grid)
    )
    noise = replace(scan.noise, source_pixel_size_mm=scan.grid.pixel_size_mm)
    return replace(scan, sinograms=sinograms, geometry=geometry, noise=noise)
