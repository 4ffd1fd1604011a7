"""DICOM-CT-PD, Mayo's format for a scanner's projections: a file a view.

Its coordinates are cylindrical. Seen from the table, the angle is 0 at twelve o'clock and grows
anticlockwise, as does a ray's direction with its channel; the height falls with the row.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from ctrecon.errors import InputError
from ctrecon.geometry import ConeBeam, FanBeam, ScanGeometry
from ctrecon.io.images.dicom.header import UIDS, kept_header, mapped_uid
from ctrecon.io.images.dicom.parsing import quietly
from ctrecon.io.scans.ct_pd_files import SERIES_UID, ProjectionFiles, text
from ctrecon.io.scans.poses import shift_table
from ctrecon.io.scans.sinograms import RawScan, Sinograms, check_views
from ctrecon.series import Plane, Stack
from ctrecon.support.notes import notes

MAKER, POSITION, SHAPE, FOCAL_SPOT, LOG = 0x00080070, 0x00185100, 0x7029100B, 0x7033100E, 0x70391009
CORRECTIONS = {
    0x70391003: "beam hardening",
    0x70391004: "gain",
    0x70391005: "dark field",
    0x70391006: "flat field",
    0x70391007: "bad pixels",
    0x70391008: "scatter",
}
# By PatientPosition: 1 if head first, and the quarter turns that put the patient supine.
POSTURES = {
    entry + lying: (sign, turns)
    for entry, sign in {"HF": 1, "FF": -1}.items()
    for lying, turns in {"S": 0, "DL": 1, "P": 2, "DR": 3}.items()
}
# Per mm, from about 20 keV to several MeV.
WATER_RANGE = (0.002, 0.1)


def read_ct_pd(folder: Path) -> Sinograms:
    """Line integrals whose geometry has x to the patient's left, y forwards and z to the head."""
    files = ProjectionFiles.read(folder)
    rows, channels = (int(files.shared(f"number of {name}")) for name in ("rows", "channels"))
    check_views((len(files.names), rows, channels), folder)
    _check_corrections(files)
    sign, turns = _posture(files.header)
    heights_mm = -sign * files.each("height")  # along the patient's z
    middle_mm = float(heights_mm.min() + heights_mm.max()) / 2
    geometry = _geometry(files, rows, channels, sign, turns, heights_mm - middle_mm)
    views = _views(files, rows, channels).map(lambda view: view[::sign, ::-sign])
    photons = _photons(files, channels)
    raw = RawScan(
        geometry,
        Plane((0.0, 0.0, middle_mm)),
        None if photons is None else photons.map(lambda line: line[:, ::-sign]).swapped(),
        _water_per_mm(files),
        _header(files.header),
    )
    return Sinograms(views.swapped(), are_views=True, raw=raw)


def _geometry(
    files: ProjectionFiles, rows: int, channels: int, sign: int, turns: int, heights_mm: np.ndarray
) -> ScanGeometry:
    shape = text(files.header, SHAPE)
    if shape not in ("CYLINDRICAL", "FLAT"):
        raise InputError(
            f"the detector of {files.folder} is {shape.lower()[:16] or 'of no stated shape'} "
            "(7029,100B); only a cylindrical or flat one can be modelled"
        )
    radius_mm = files.shared("distance to the axis")
    beyond_mm = files.shared("distance to the detector") - radius_mm
    width_mm, height_mm = files.shared("channel width"), files.shared("row height")
    central_channel = files.shared("central channel")
    if text(files.header, MAKER).startswith("GE"):
        # As PyTomography found by reconstructing the two halves of a turn apart.
        notes.info("GE counts the central channel from the detector's other end; taking it so.")
        central_channel = channels - central_channel

    # The focal spot flies about the focal centre, and the detector stays with the centre.
    turn, rise_mm, out_mm = (_shift(files, name) for name in ("angular", "axial", "radial"))
    spot = (radius_mm + out_mm) * np.exp(1j * sign * turn)
    source = np.stack([spot.imag, radius_mm - spot.real, heights_mm - sign * rise_mm], axis=1)
    detector = np.outer(heights_mm, [0, 0, 1])
    cone = ConeBeam(
        rows,
        height_mm,
        sign * (files.shared("central row") - (rows + 1) / 2) * height_mm,
        *(shift_table(shifts, min(width_mm, height_mm)) for shifts in (source, detector)),
    )
    angles = (sign * files.each("angle") + math.pi + turns * math.pi / 2) % math.tau
    offset_mm = sign * ((channels + 1) / 2 - central_channel) * width_mm
    fan = FanBeam(radius_mm, beyond_mm, curved=shape == "CYLINDRICAL")
    return ScanGeometry(tuple(angles), channels, width_mm, offset_mm, fan, cone)


def _shift(files: ProjectionFiles, way: str) -> np.ndarray:
    mode = text(files.header, FOCAL_SPOT)
    is_flown = "XY" in mode if way == "angular" else "Z" in mode
    name = f"{way} shift"
    return files.each(name) if is_flown else np.nan_to_num(files.table[name], posinf=0, neginf=0)


def _views(files: ProjectionFiles, rows: int, channels: int) -> Stack:
    stored = files.shared("stored rows"), files.shared("stored columns")
    if stored not in ((channels, rows), (rows, channels)) or files.shared("bits a pixel") != 16:
        raise InputError(
            f"the pixels of {files.path(0)} are not 16-bit values of its {rows} rows and "
            f"{channels} channels; export the scan again"
        )
    if (wrong := files.table["pixels size"] != 2 * rows * channels).any():
        raise InputError(f"{files.path(int(wrong.argmax()))} does not hold one view; copy it again")
    dtype = "<i2" if files.table["pixel representation"][0] == 1 else "<u2"
    slopes, intercepts = files.each("rescale slope"), files.each("rescale intercept")

    def load(view: int) -> np.ndarray:
        values = files.values(view, "pixels", dtype, rows * channels)
        values = values.reshape((rows, channels), order="F" if stored[0] == channels else "C")
        return values * np.float32(slopes[view]) + np.float32(intercepts[view])

    return Stack((len(files.names), rows, channels), load)


def _photons(files: ProjectionFiles, channels: int) -> Stack | None:
    def load(view: int) -> np.ndarray:
        photons = files.values(view, "photons", "<f4", channels)
        if not (np.isfinite(photons).all() and photons.max() > 0):
            raise InputError(f"the photon statistics of {files.path(view)} are damaged; copy it")
        return np.maximum(photons, 1)[None]  # a channel behind the collimator may have none

    sizes = files.table["photons size"]
    if (sizes == 4 * channels).all() and files.values(0, "photons", "<f4", channels).any():
        return Stack((len(sizes), 1, channels), load)
    if (sizes > 0).any():
        notes.warning("The photon statistics do not cover every view and channel; ignoring them.")
    return None


def _water_per_mm(files: ProjectionFiles) -> float | None:
    if np.isnan(files.table["water"]).all():
        return None
    water = files.shared("water")
    if not WATER_RANGE[0] <= water <= WATER_RANGE[1]:
        notes.warning("The files' value for water, %g, cannot be per mm; ignoring it.", water)
        return None
    return water


def _posture(header: Dataset) -> tuple[int, int]:
    position = text(header, POSITION)
    if position != "HFS" or "SIEMENS" not in text(header, MAKER):
        notes.warning(
            "The orientation is unverified except for head-first supine Siemens scans, and this "
            "one is taken as %s; check left, right and the order of slices against its images.",
            position if position in POSTURES else "HFS",
        )
    return POSTURES.get(position, POSTURES["HFS"])


def _check_corrections(files: ProjectionFiles) -> None:
    if text(files.header, LOG) == "NO":
        raise InputError(
            f"{files.folder} holds no line integrals, as the log was not taken (7039,1009); "
            "export the scan after the log"
        )
    if lacking := [name for tag, name in CORRECTIONS.items() if text(files.header, tag) == "NO"]:
        notes.warning("The projections are not corrected for %s.", ", ".join(lacking))


def _header(source: Dataset) -> dict[str, Any]:
    with quietly():
        kept = Dataset.from_json(kept_header(source))
        for keyword in UIDS:
            # The same in every run, so that the shards of a scan agree.
            if keyword not in kept and (series := text(source, SERIES_UID)):
                setattr(kept, keyword, mapped_uid(keyword + series))
        return kept.to_json_dict()
