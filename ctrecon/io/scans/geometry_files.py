"""The geometry of a cone or helical scan, from RTK's XML or ASTRA's table, under any name."""

import math
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.files.text import read_text
from ctrecon.io.scans.astra_geometry import read_astra_poses
from ctrecon.io.scans.poses import FileGeometry, fit_geometry
from ctrecon.io.scans.rtk_geometry import read_rtk_poses
from ctrecon.io.scans.sinograms import DetectorFrame
from ctrecon.io.scans.tables import is_npy

__all__ = ["FileGeometry", "read_geometry"]

SPACING_FLAGS = ("--detector-spacing", "--row-spacing")
SAME_SPACING = 1e-3

Spacing = tuple[float | None, float | None]


def read_geometry(
    path: Path, rows: int, detectors: int, frame: DetectorFrame | None, spacing_mm: Spacing
) -> FileGeometry:
    """The geometry of views of (rows, detectors).

    RTK's XML does not describe the pixels: `frame` does, or else the user's `spacing_mm`, of
    detectors and of rows, on a detector that is centred.
    """
    if _is_xml(path):
        frame = frame or _centred_frame(rows, detectors, spacing_mm, path)
        poses = read_rtk_poses(path, rows, detectors, frame)
    else:
        poses = read_astra_poses(path, detectors)
    found = fit_geometry(poses, rows, detectors, path)
    assert found.geometry.cone is not None
    stored_mm = found.geometry.detector_spacing_mm, found.geometry.cone.row_spacing_mm
    for flag, given, stored in zip(SPACING_FLAGS, spacing_mm, stored_mm, strict=True):
        if given is not None and not math.isclose(given, stored, rel_tol=SAME_SPACING):
            raise InputError(f"{flag} is {given:g}, but the files say {stored:g} mm; leave it out")
    return found


def _is_xml(path: Path) -> bool:
    return not is_npy(path) and read_text(path, errors="replace").lstrip().startswith("<")


def _centred_frame(rows: int, detectors: int, spacing_mm: Spacing, path: Path) -> DetectorFrame:
    width, height = spacing_mm[0], spacing_mm[1] or spacing_mm[0]
    if width is None or height is None or not all(0 < mm < math.inf for mm in (width, height)):
        raise InputError(
            f"{path} does not say how large the detector's pixels are; give "
            "--detector-spacing in mm, or give the views as RTK's .mha"
        )
    return DetectorFrame((width, height), (width * (1 - detectors) / 2, height * (1 - rows) / 2))
