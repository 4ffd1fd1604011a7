"""A patient-sized phantom whose sinograms are exact, and a way to hand them over as bare arrays."""

from dataclasses import replace

import numpy as np

from ctrecon import FanBeam, ImageGrid, ScanGeometry
from ctrecon.geometry import even_angles_rad
from tests.phantoms import draw, sinogram

WATER = 0.0192
GRID = ImageGrid(144, 144, 2.4, 2.4)
BONES = [(0.6, 4, -62, 17, 15, 0), (0.6, -112, 12, 6, 15, 0.3), (0.6, 121, -9, 6, 14, 0)]
BODY = [
    *[(0.92, 6, -8, 155, 108, 0.08), (0.12, 7, -10, 136, 88, 0.08)],
    *[(0.04, -52, 8, 48, 40, 0.5), (-0.8, 62, 26, 26, 17, -0.4), *BONES],
]
TRUTH = 1000 * draw(BODY, GRID, 4) - 1000
SOFT = (TRUTH > -20) & (TRUTH < 200)
PARALLEL = ScanGeometry(even_angles_rad(36), 204, 2.4)
FAN = ScanGeometry(even_angles_rad(36, 360), 224, 4.4, fan=FanBeam(595, 490.6))


def lines(geometry=PARALLEL, shapes=BODY, rays=3):
    fine = replace(
        geometry,
        detectors=geometry.detectors * rays,
        detector_spacing_mm=geometry.detector_spacing_mm / rays,
    )
    return WATER * sinogram(shapes, fine).reshape(geometry.views, -1, rays).mean(2, dtype=float)


def noisy(exact, photons=1e6):
    counts = np.random.default_rng(0).poisson(photons * np.exp(-exact))
    return np.log(photons / np.maximum(counts, 1))


def options_for(geometry):
    """All but the angles and the centre, which the faults are about."""
    fan = {"geometry": "fan", "source_distance_mm": 595, "detector_distance_mm": 490.6}
    sizes = {"size": 144, "pixel_size_mm": 2.4, "detector_spacing_mm": geometry.detector_spacing_mm}
    return sizes | (fan if geometry.fan else {})


def psnr_db(image, truth=TRUTH):
    return 20 * np.log10(3000 / np.sqrt(np.mean((image - truth) ** 2)))


def bias_hu(image, where=SOFT):
    return float((image - TRUTH)[where].mean())


def from_point_mm(x=0.0, y=0.0):
    rows, columns = (np.indices(GRID.shape) - 71.5) * 2.4
    return np.hypot(columns - x, -rows - y)
