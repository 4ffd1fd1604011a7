"""Make scans of clinical size from a patient's volume, and keep them for later runs.

cone    660 views of 512 x 384 with a half fan, for 512 x 512 x 128, as a scan file
helix   64 x 736 at 2304 views a turn, pitch 0.9 and a flying focal spot, as DICOM-CT-PD

Each has a folder with the scan, the `options.json` to reconstruct it, and a `reference.npy` in HU.
"""

import argparse
import json
import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import clinical
import numpy as np

from ctrecon import ImageGrid, Scan, ScanGeometry, Series, VolumeGrid
from ctrecon.coverage import seen_slices
from ctrecon.grids import centred_mm
from ctrecon.io.images.series_files import read_series
from ctrecon.io.scans.scan_file import write_scan
from ctrecon.scan import Depth
from ctrecon.series import EvenStack, axial_planes
from ctrecon.simulation.projection import simulate_scan

sys.path.append(str(clinical.ROOT / "tests"))
import ct_pd

# For each ray.
CONE_PHOTONS, HELIX_PHOTONS = 2.5e4, 2.5e4
VIEWS_A_TURN, PITCH = 2304, 0.9
STORED_LINES = -0.1, 11.0
POINTS_A_SLICE = 8


class Made(NamedTuple):
    """`reconstruct(scan, **options)` gives slices that lie where those of `reference` do."""

    scan: Path
    options: dict[str, Any]
    reference: Path


def cone(data: Path, kept: Path) -> Made:
    made = Made(kept / "cone" / "scan.h5", {}, kept / "cone" / "reference.npy")
    if _is_new(made):
        volume, geometry = clinical.scan("cone")
        patient, source = _patient(data, 0)
        scan = simulate_scan(patient, source, geometry, photons=CONE_PHOTONS)
        planes = axial_planes(volume.slices, volume.slice_spacing_mm, volume.slice_spacing_mm)
        scan = replace(scan, grid=volume.plane, planes=planes, depth=Depth.of(volume))
        # Nobody tells a reconstruction that a scanner has no faults.
        write_scan(_as_measured(scan), made.scan)
        _finish(made, patient, source, volume)
    return made


def helix(data: Path, kept: Path, turns: int = 8) -> Made:
    folder, (wanted, like) = kept / f"helix-{turns}", clinical.scan("helix")
    fan, rows = like.fan, like.cone.rows
    feed_mm = PITCH * rows * like.row_height_mm
    patient, source = _patient(data, turns * feed_mm)
    plane = source.plane.resized(wanted.plane.rows)
    options = {"size": plane.rows, "pixel_size_mm": plane.pixel_size_mm}
    options["slice_spacing_mm"] = wanted.slice_spacing_mm
    made = Made(folder / "views", options, folder / "reference.npy")
    if _is_new(made):
        views = turns * VIEWS_A_TURN
        (phi, z), spot = ct_pd.helix(views, VIEWS_A_TURN, -feed_mm), ct_pd.flying_spot(views)
        geometry = _siemens_geometry(like, phi, z, spot)
        scan = simulate_scan(patient, source, geometry, photons=HELIX_PHOTONS)
        scanner = ct_pd.Scanner(
            *(rows, like.detectors, like.detector_spacing_mm, like.cone.row_spacing_mm),
            *(fan.source_distance_mm, fan.source_to_detector_mm),
            ((like.detectors + 1) / 2, (rows + 1) / 2),
        )
        lines = scan.sinograms.swapped()
        known = {"photons": HELIX_PHOTONS, "limits": STORED_LINES}
        ct_pd.write_ct_pd(made.scan, lines, phi, z, spot, scanner, **known)
        heights = geometry.shifts_mm[0][:, 2]
        middle_mm = float(heights.min() + heights.max()) / 2
        one = VolumeGrid(plane, 1, wanted.slice_spacing_mm, middle_mm)
        _finish(made, patient, source, one.with_slices(seen_slices(one, geometry)))
    return made


def _is_new(made: Made) -> bool:
    """If so, its folder is emptied of what a stopped run left."""
    folder = made.reference.parent
    if (folder / "options.json").exists():
        return False
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return True


def _patient(data: Path, length_mm: float) -> tuple[Series, VolumeGrid]:
    """Mirrored at both ends until it is that long."""
    series = read_series(data / "ct" / "volumes" / "test").reference()
    spacing = abs(EvenStack.fit(series.planes).step_mm)
    more = max(0, math.ceil((length_mm / spacing - len(series)) / 2))
    hu = np.pad(np.asarray(series), [(more, more), (0, 0), (0, 0)], "reflect")
    longer = Series(series.images.of(hu), series.grid, axial_planes(len(hu), spacing, spacing))
    return longer, VolumeGrid(series.grid, len(hu), spacing)


def _as_measured(scan: Scan) -> Scan:
    return replace(scan, faultless=False, noise=replace(scan.noise, source_pixel_size_mm=None))


def _siemens_geometry(
    like: ScanGeometry, phi: np.ndarray, z: np.ndarray, spot: np.ndarray
) -> ScanGeometry:
    """A Siemens scanner's angle and z both run against ours."""
    radius_mm = like.fan.source_distance_mm
    gantry = np.outer((z.min() + z.max()) / 2 - z, [0, 0, 1])
    focus = (radius_mm + spot[:, 2]) * np.exp(-1j * spot[:, 0])
    source = gantry + np.stack([focus.imag, radius_mm - focus.real, -spot[:, 1]], axis=1)
    rows = replace(like.cone, source_shifts_mm=source, detector_shifts_mm=gantry)
    return replace(like, angles_rad=(math.pi - phi) % math.tau, cone=rows)


def _finish(made: Made, patient: Series, source: VolumeGrid, volume: VolumeGrid) -> None:
    """The reference is the patient as the rays saw it, interpolated, and averaged over a slice."""

    def weights(places: np.ndarray, count: int) -> np.ndarray:
        return (1 - np.abs(places[..., None] - np.arange(count))).clip(min=0).astype(np.float32)

    def across(own: ImageGrid, wanted: ImageGrid) -> np.ndarray:
        places = centred_mm(wanted.rows, wanted.pixel_size_mm) / own.pixel_size_mm
        return weights(places + (own.rows - 1) / 2, own.rows)

    within = centred_mm(POINTS_A_SLICE, volume.slice_spacing_mm / POINTS_A_SLICE)
    places = source.index_at(volume.heights_mm()[:, None] + within).clip(0, source.slices - 1)
    along, plane = weights(places, source.slices).mean(axis=1), across(source.plane, volume.plane)
    above_air = np.tensordot(along, np.asarray(patient) + 1000, 1)
    np.save(made.reference, plane @ above_air @ plane.T - 1000)
    made.reference.with_name("options.json").write_text(json.dumps(made.options))


def main() -> None:
    from common import parser

    arguments = parser(__doc__)
    arguments.formatter_class = argparse.RawDescriptionHelpFormatter
    arguments.add_argument("kept", type=Path, help="the folder to keep the scans in")
    arguments.add_argument("scans", nargs="+", choices=["cone", "helix"])
    arguments.add_argument("--turns", type=int, default=8, help="of the helix")
    given = arguments.parse_args()
    for name in given.scans:
        places = given.data, given.kept
        made = cone(*places) if name == "cone" else helix(*places, given.turns)
        print(made.scan, json.dumps(made.options), made.reference, flush=True)


if __name__ == "__main__":
    main()
