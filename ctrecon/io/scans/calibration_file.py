"""A calibration as JSON: its values, where each came from, and the detector that they are for."""

import json
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.io.files.text import read_text
from ctrecon.io.files.versions import check_stamp, reading, stamp
from ctrecon.scanner import OF_ONE_SCAN, Calibration


def write_calibration(calibration: Calibration, geometry: ScanGeometry, path: Path) -> None:
    values = calibration.model_dump(mode="json", include={*calibration.sources, "sources"})
    stored = stamp("calibration") | {"detector": _detector(geometry), "calibration": values}
    path.write_text(json.dumps(stored, indent=2) + "\n", "utf-8")


def read_calibration(path: Path, geometry: ScanGeometry) -> dict[str, Any]:
    """The values that hold for any scan on that scanner."""
    with reading(path, "a ctrecon calibration"):
        stored = json.loads(read_text(path))
        check_stamp(stored, "calibration", path)
        if stored["detector"] != _detector(geometry):
            raise InputError(
                f"{path} is for a detector with {stored['detector']}, and this scan has "
                f"{_detector(geometry)}; give the same options, or calibrate this scanner"
            )
        calibration = Calibration.parse(stored["calibration"], str(path))
    names = stored["calibration"].keys() - OF_ONE_SCAN - {"sources"}
    if calibration.sources.get("water_attenuation_per_mm") == "data":  # that object's bulk
        names -= {"water_attenuation_per_mm"}
    return {name: getattr(calibration, name) for name in sorted(names)}


def _detector(geometry: ScanGeometry) -> str:
    return f"{geometry.detectors} columns of {geometry.detector_spacing_mm:.4g} mm"
