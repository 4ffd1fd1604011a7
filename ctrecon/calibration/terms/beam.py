"""The terms that change what a ray reads."""

import numpy as np

from ctrecon.calibration.consistency import estimate_scatter
from ctrecon.calibration.probes import sections
from ctrecon.calibration.rays import corrected
from ctrecon.scan import Scan


def level_scatter(scan: Scan) -> dict[str, object]:
    """Of rays that cross slices, only the level ones can tell."""
    if not (scan.calibration.scatter_correction and scan.crosses_slices):
        return {}
    level = sections(scan).correcting(scatter_correction=False, water_correction=())
    rays = corrected(level, np.asarray(level.sinograms))
    densest = int(rays.lines.sum(axis=(1, 2)).argmax())
    return {"scatter_level": estimate_scatter(rays.probe(densest))}
