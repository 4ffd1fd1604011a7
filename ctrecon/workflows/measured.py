"""Making a scan of somebody else's sinograms, from them and the options that describe them."""

from dataclasses import replace

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry, angles_from_degrees
from ctrecon.io.sinograms import Sinograms
from ctrecon.measurement import calibration
from ctrecon.measurement.noise import fill_dead_rays
from ctrecon.notes import notes
from ctrecon.scan import Scan
from ctrecon.series import Stack, axial_planes
from ctrecon.units import WATER_ATTENUATION_PER_MM
from ctrecon.workflows.geometry_checks import warn_of_wrong_geometry
from ctrecon.workflows.options import ScanOptions

# A metre and a half of water. No photon gets through more.
LARGEST_LINE_INTEGRAL = 30.0
PROBED_SLICES = 5


def measured_scan(found: Sinograms, options: ScanOptions) -> Scan:
    stack = found.stack
    angles = _angles_rad(found, options)
    probes = _probes(stack)
    probe = probes[np.abs(probes).sum(axis=(1, 2)).argmax()]
    _check_values(probe, options)
    fan = options.fan(may_assume=False)
    magnification = fan.magnification if fan else 1
    pixel, spacing = options.pixel_size_mm, options.detector_spacing_mm
    if pixel is None and spacing is None:
        notes.warning("No --pixel-size or --detector-spacing: taking 1 mm, which scales all values")
    spacing = spacing or (pixel or 1) * magnification
    geometry = ScanGeometry(angles, stack.shape[2], spacing, fan=fan)

    offset = options.center_offset_mm or 0.0
    if offset == "auto":
        offset = calibration.find_center_offset_mm(probe, geometry)
        notes.info("Centre offset: %.4g mm, or %.2f detectors", offset, offset / spacing)
    geometry = replace(geometry, center_offset_mm=float(offset))

    grid = _grid(geometry, options)
    warn_of_wrong_geometry(probes, probe, geometry, grid)
    thickness = options.slice_spacing_mm
    planes = axial_planes(len(stack), thickness or grid.pixel_size_mm, thickness)
    water = options.water_attenuation_per_mm
    if water is None and options.units == "attenuation":
        water = calibration.bulk_attenuation_per_mm(probe, geometry) or 1.0
        notes.info("Solving as if the object's bulk, %.3g per mm, were water", water)
    return Scan(
        stack,
        geometry,
        grid,
        planes,
        units=options.units or "hu",
        photons=np.inf if options.ideal and not options.photons else options.photons,
        ideal=options.ideal,
        water_attenuation_per_mm=water or WATER_ATTENUATION_PER_MM,
    )


def _angles_rad(found: Sinograms, options: ScanOptions) -> tuple[float, ...]:
    slices, views, detectors = shape = found.stack.shape
    angles = options.listed_angles_rad()
    if angles is None and found.angles_deg and options.arc_deg is None:
        angles = angles_from_degrees(found.angles_deg)
    if angles is None:
        angles = options.even_angles_rad(views)
        if options.arc_deg is None:
            notes.info(
                "No --arc or --angles: taking %d views over %d degrees", views, options.whole_deg
            )
    if len(angles) != views:
        causes = {
            views + 1: "the list probably includes the end of the arc",
            slices: "it is probably a stack of projections; swap its first two axes",
            detectors: "it is probably transposed",
        }
        raise InputError(
            f"the sinogram has (slices, views, detectors) = {shape} but the angles have shape "
            f"({len(angles)},): {causes.get(len(angles), 'give one angle a view')}"
        )
    return angles


def _probes(stack: Stack) -> np.ndarray:
    indices = np.unique(np.linspace(0, len(stack) - 1, PROBED_SLICES).round().astype(int))
    usable = [plane for plane in stack.select(indices.tolist()) if np.isfinite(plane).any()]
    if not usable:
        raise InputError("the sinogram holds no finite value")
    return np.stack([fill_dead_rays(plane) for plane in usable])


def _check_values(sinogram: np.ndarray, options: ScanOptions) -> None:
    low, high = np.percentile(sinogram, [1, 99.9])
    if calibration.looks_transposed(sinogram):
        raise InputError(
            f"a slice's shape {sinogram.shape} should be (views, detectors), but its values "
            f"suggest {sinogram.shape[::-1]}: it is probably transposed"
        )
    ends = np.median(sinogram[:, [0, -1]])
    if ends > 0 and ends > 1.5 * np.median(sinogram.min(axis=1)) and ends > 0.8 * high:
        raise InputError(
            "the sinogram is highest at the detector's ends, so it probably holds intensities; "
            "give line integrals, -log(counts / flat)"
        )
    if low < -max(high, 0) / 2:
        raise InputError(
            f"the sinogram falls to {low:.3g}, but line integrals of attenuation are not "
            "negative; project mu = 0.0192 (1 + HU / 1000) per mm, not HU"
        )
    if high > LARGEST_LINE_INTEGRAL and options.units != "attenuation":
        raise InputError(
            f"the sinogram reaches {high:.3g}, too high for line integrals of attenuation; "
            "rescale it, or use --units attenuation. If it holds images, give them in HU"
        )


def _grid(geometry: ScanGeometry, options: ScanOptions) -> ImageGrid:
    """By default the image spans what the detector sees."""
    seen_mm = float(np.ptp(geometry.lines()[1][0])) + geometry.ray_spacing_mm
    size, pixel = options.size, options.pixel_size_mm
    if size is None:
        size = max(1, round(seen_mm / (pixel := pixel or geometry.ray_spacing_mm)))
    rows, columns = (size, size) if isinstance(size, int) else size
    pixel = pixel or seen_mm / max(rows, columns)
    return ImageGrid(rows, columns, pixel, pixel)
