"""`ctrecon inspect`."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.bundled import BUNDLED
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid
from ctrecon.intake.choice import open_series
from ctrecon.io.files.hdf5 import stored_kind
from ctrecon.io.images.dicom import find_series
from ctrecon.io.images.photos import is_colour_tiff, is_photo, read_photo
from ctrecon.io.images.series_files import is_bare, is_volume_file
from ctrecon.io.models.dataset import Split, split_names
from ctrecon.io.scans.formats import holds_measurements, read_measurements
from ctrecon.io.scans.scan_file import read_scan
from ctrecon.io.scans.sinograms import RawScan, Sinograms
from ctrecon.options.declaring import PathLike, takes
from ctrecon.options.scan import Placement
from ctrecon.series import Plane


@dataclass(frozen=True)
class Inspection:
    """A row for each series, split or file; and (name, reason) for each file that was skipped."""

    kind: str
    rows: list[dict[str, Any]]
    skipped: list[tuple[str, str]] = field(default_factory=list)


@takes(Placement)
def inspect(path: PathLike, options: Placement) -> Inspection:
    """Say what a file or folder holds.

    path: DICOM, a volume, a sinogram, views, a scan, a data set, weights or a photograph.
    """
    path = BUNDLED.get(str(path), Path(path))
    suffix = "" if path.is_dir() else path.suffix.lower()
    kind = stored_kind(path)
    if kind == "dataset":
        return Inspection("data set", [_split(Split(path, name)) for name in split_names(path)])
    if kind == "series" or is_volume_file(path) or suffix == ".gz":
        series = open_series(path, options)
        return Inspection("volume", [_layout(series.grid, series.planes) | {"units": series.units}])
    # A grey TIFF may be either, and is taken for a sinogram.
    is_array = holds_measurements(path) or is_bare(path)
    if is_photo(path) and (not is_array or is_colour_tiff(path)):
        return Inspection("photograph", [_photo(path)])
    if is_array:
        return _measurements(read_measurements(path, allow_gaps=True))
    if kind:
        return Inspection("scan", [_scan(path)])
    if suffix in (".safetensors", ".pt", ".pth"):
        return _weights(path)
    survey = find_series(path)
    rows = [
        {"series": found.number, "patient": found.patient, "description": found.description}
        | _layout(found.grid, tuple(piece.plane for piece in found.pieces))
        | {"kernel": found.kernel, "warnings": "; ".join(found.warnings)}
        for found in survey.series
    ]
    return Inspection("DICOM", rows, list(survey.skipped))


def _layout(grid: ImageGrid, planes: tuple[Plane, ...]) -> dict[str, Any]:
    spacing = [grid.row_spacing_mm, grid.column_spacing_mm]
    if len(planes) > 1:
        spacing.append(np.median(np.abs(np.diff([plane.height_mm for plane in planes]))))
    return {
        "slices": len(planes),
        "matrix": f"{grid.rows}x{grid.columns}",
        "spacing mm": " x ".join(f"{value:.3g}" for value in spacing),
    }


def _scan(path: Path) -> dict[str, Any]:
    scan = read_scan(path)
    geometry, angles = scan.geometry, np.degrees(scan.geometry.angles_rad)
    facts = _layout(scan.grid, scan.planes) | {"beam": geometry.fan or "parallel"}
    if cone := geometry.cone:
        facts["rows"] = f"{cone.rows} of {cone.row_spacing_mm:.3g} mm"
        facts["pitch"] = f"{geometry.pitch:.3g}" if geometry.is_helical else "0 (circular)"
    return facts | {
        "views": f"{geometry.views}, from {angles.min():.4g} to {angles.max():.4g} degrees",
        "detectors": f"{geometry.detectors} of {geometry.detector_spacing_mm:.3g} mm",
        "centre offset mm": geometry.center_offset_mm,
        "photons": {None: "unknown", math.inf: "no noise"}.get(
            scan.noise.photons, scan.noise.photons
        ),
        "ideal": scan.noise.ideal,
    }


def _measurements(found: Sinograms) -> Inspection:
    rows, views, detectors = found.stack.shape
    if found.raw:
        return Inspection("DICOM-CT-PD", [_raw_scan(found.raw)])
    if not found.are_views:
        angles = f"{min(a):g} to {max(a):g} degrees" if (a := found.angles_deg) else "not stored"
        return Inspection("array", [{"shape": found.stack.shape, "angles": angles}])
    facts = {
        "views": views,
        "rows": rows,
        "detectors": detectors,
        "values": "counts" if found.holds_counts else "line integrals",
        "flats": "none" if found.flats is None else "found",
    }
    return Inspection("views", [facts])


def _raw_scan(raw: RawScan) -> dict[str, Any]:
    geometry, fan, cone = raw.geometry, raw.geometry.fan, raw.geometry.cone
    assert fan and cone
    steps = np.abs(np.diff(geometry.turned_rad))
    heights = raw.origin.height_mm + geometry.shifts_mm[1][:, 2]
    photons = None if raw.photons is None else raw.photons.swapped()[geometry.views // 2]
    return {
        "views": geometry.views,
        "views a turn": f"{math.tau / steps.mean():.5g}" if steps.any() else "it does not turn",
        "rows": f"{cone.rows} of {cone.row_spacing_mm:.4g} mm",
        "channels": f"{geometry.detectors} of {geometry.detector_spacing_mm:.4g} mm",
        "detector": "curved" if fan.curved else "flat",
        "source to axis mm": f"{fan.source_distance_mm:.5g}",
        "axis to detector mm": f"{fan.detector_distance_mm:.5g}",
        "pitch": f"{abs(geometry.pitch):.3g}" if geometry.is_helical else "0 (axial)",
        "length mm": f"{np.ptp(heights):.1f}, from z = {heights[0]:.1f} to {heights[-1]:.1f}",
        "focal spot": _focal_spot(geometry),
        "photons": "not stored" if photons is None else f"up to {photons.max():.3g} in mid-scan",
        "water per mm": raw.water_attenuation_per_mm or "not stored",
    }


def _focal_spot(geometry: ScanGeometry) -> str:
    source, detector = geometry.shifts_mm
    across_mm, _, along_mm = np.ptp(source - detector, axis=0)
    flights = {"across": across_mm, "along z": along_mm}
    flown = [f"{mm:.2g} mm {way}" for way, mm in flights.items() if mm > 0.01]
    return f"flying, {' and '.join(flown)}" if flown else "fixed"


def _split(split: Split) -> dict[str, Any]:
    sizes = split.table["row_spacing_mm"]
    matrices = np.unique(split.table[["rows", "columns"]]).tolist()
    return {
        "split": split.name,
        "patients": len(set(split.patients)),
        "slices": len(split),
        "matrix": ", ".join(f"{rows}x{columns}" for rows, columns in matrices),
        "pixel mm": f"{sizes.min():.3g} to {sizes.max():.3g}",
    }


def _photo(path: Path) -> dict[str, Any]:
    photo = read_photo(path)
    rows, columns, channels = photo.pixels.shape
    return {
        "matrix": f"{rows}x{columns}",
        "channels": ("RGB" if channels == 3 else "grey") + " and alpha" * (photo.alpha is not None),
        "bits": photo.white.bit_length(),
    }


def _weights(path: Path) -> Inspection:
    # Imported here so that looking at images does not wait for torch.
    from ctrecon.io.models.checkpoint import read_checkpoint
    from ctrecon.io.models.score_sde import is_our_checkpoint, is_torch_file, read_score_sde
    from ctrecon.io.models.weights import checksum, read_card
    from ctrecon.priors.prior import read_network
    from ctrecon.solvers.supervised.trained import read_baseline

    if not is_torch_file(path):
        is_prior = "sigma_range" in read_card(path)
        network, card = read_network(path) if is_prior else read_baseline(path)
        size = sum(weight.numel() for weight in network.parameters())
        facts: dict[str, Any] = {"parameters": size, "sha256": checksum(network.state_dict())}
        facts |= card.model_dump()
        for preset, rows in facts.get("schedules", {}).items():
            sigmas = f"sigma from {rows[0][0]:.2g} to {rows[-1][0]:.2g}"
            facts["schedules"][preset] = f"{len(rows)} steps, {sigmas}"
        return Inspection("weights", [facts])
    if not is_our_checkpoint(path):
        return Inspection("score_sde checkpoint", [read_score_sde(path)[1]])
    state = read_checkpoint(path)
    return Inspection("checkpoint", [state["progress"] | state["fixed"]])
