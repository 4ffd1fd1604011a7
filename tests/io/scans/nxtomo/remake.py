"""Writes the files beside it with the ESRF's `nxtomo` package, which the tests do not need."""

from pathlib import Path

import numpy as np
import pint
from nxtomo.application.nxtomo import NXtomo

from tests.io.scans.test_nxtomo import CONE, PARALLEL, counts

UNITS = pint.get_application_registry()


def write(name, geometry, *, flipped=False):
    """Darks, flats, the views, a view for alignment, a spoilt frame, and flats of a weaker beam."""
    keys = [2, 2, 1, 1, *[0] * geometry.views, -1, 3, 1, 1]
    beam = np.linspace(40000, 30000, len(keys))[:, None, None] * np.linspace(
        0.8, 1, geometry.detectors
    )
    frames = np.ones((len(keys), 2, geometry.detectors))
    frames[:2], frames[4:-4], frames[-4:-2] = 0, counts(geometry), 0.1
    scan = NXtomo()
    detector = scan.instrument.detector
    detector.data = (beam * frames + 100).round().astype(np.uint16)[..., :: -1 if flipped else 1]
    detector.image_key_control = keys
    detector.set_transformation_from_lr_flipped(flipped)
    detector.x_pixel_size = detector.y_pixel_size = 1000 * geometry.detector_spacing_mm * UNITS.um
    if fan := geometry.fan:
        scan.instrument.source.distance = -fan.source_distance_mm / 1000 * UNITS.m
    detector.distance = (fan.detector_distance_mm if fan else 50) / 10 * UNITS.cm
    scan.sample.rotation_angle = np.pad(np.degrees(geometry.angles_rad), 4) * UNITS.degree
    (path := Path(__file__).with_name(name)).unlink(missing_ok=True)
    scan.save(str(path), data_path="entry0000")


write("parallel.nx", PARALLEL)
write("flipped.nx", PARALLEL, flipped=True)
write("cone.nx", CONE)
