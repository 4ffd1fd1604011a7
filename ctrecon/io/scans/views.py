"""Cone-beam and helical data that are stored view by view."""

from pathlib import Path

from ctrecon.io.scans.formats import read_measurements
from ctrecon.io.scans.formats.folders import folder_kind
from ctrecon.io.scans.sinograms import Sinograms


def holds_views(path: Path) -> bool:
    return folder_kind(path) is not None


def read_views(path: Path, *, horizontal_axis: bool | None = None) -> Sinograms:
    if horizontal_axis:
        return read_measurements(path, rotation_axis="horizontal")
    return read_measurements(path, given=() if horizontal_axis is None else ["geometry_file"])
