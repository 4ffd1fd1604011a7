"""DICOM-CT-PD, Mayo's format for a scanner's projections: a file a view.

Its coordinates are cylindrical: x = -rho sin(phi), y = rho cos(phi). A ray's direction grows with
its channel as phi does, and its z falls with the row. No tag ties these axes to the patient.
"""

import cmath
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import Dataset

from ctrecon.errors import InputError
from ctrecon.geometry import ConeBeam, FanBeam, ScanGeometry
from ctrecon.io.images.dicom.header import UIDS, kept_header, mapped_uid
from ctrecon.io.images.dicom.parsing import quietly
from ctrecon.io.scans.formats.ct_pd_files import SERIES_UID, ProjectionFiles, text
from ctrecon.io.scans.formats.folders import folder_kind
from ctrecon.io.scans.poses import shift_table
from ctrecon.io.scans.sinograms import Gap, RawScan, Sinograms, check_views
from ctrecon.series import Plane, Stack
from ctrecon.support.notes import notes

MAKER, BODY_PART, POSITION = 0x00080070, 0x00180015, 0x00185100
SHAPE, FOCAL_SPOT = 0x7029100B, 0x7033100E
BEAM_HARDENING, SCATTER = 0x70391003, 0x70391008
# Without these the values are no line integrals. Gains and bad pixels are mended in any scan.
NEEDED_STEPS = {
    0x70391009: "the log was not taken",
    0x70391005: "the dark field was not taken off",
    0x70391006: "the flat field was not applied",
}
# Where x, y and z point in a body scan, as other readers found against the scanner's own images:
# Agent4CT and ODL for Siemens; PyTomography, diffct and ODL for GE.
KNOWN_AXES = {("SIEMENS", "HFS"): "RAI", ("SIEMENS", "FFS"): "RAI", ("GE", "FFS"): "RAS"}
# ODL turns z round for a Siemens head scan, and nobody shows where its left then is.
HEAD = re.compile("HEAD|BRAIN|SKULL|NECK")
AXES = re.compile("([LR][AP]|[AP][LR])[SI]")
# In the plane of our geometry, whose x points to the patient's left and whose y points forwards.
DIRECTIONS = {"L": 1, "A": 1j, "R": -1, "P": -1j}
# Per mm, from about 20 keV to several MeV.
WATER_RANGE = (0.002, 0.1)


class Pose(NamedTuple):
    """The files' angle phi is our `sign * phi + start_rad`, and their z is our `up * z`."""

    sign: int
    start_rad: float
    up: int

    @staticmethod
    def of(axes: str) -> "Pose":
        if not AXES.fullmatch(letters := axes.upper()):
            raise InputError(
                f"--patient-axes cannot be {axes!r}; give L or R and A or P, in either order, "
                "and then S or I, as in RAI"
            )
        x, y = DIRECTIONS[letters[0]], DIRECTIONS[letters[1]]
        return Pose(1 if y == 1j * x else -1, cmath.phase(1j * y), 1 if letters[2] == "S" else -1)


def holds(path: Path) -> bool:
    return folder_kind(path) == "DICOM-CT-PD"


def read(folder: Path, patient_axes: str | None = None) -> Sinograms:
    """Line integrals whose geometry has x to the patient's left, y forwards and z to the head."""
    files = ProjectionFiles.read(folder)
    rows, channels = (int(files.shared(f"number of {name}")) for name in ("rows", "channels"))
    check_views((len(files.names), rows, channels), folder)
    for tag, fault in NEEDED_STEPS.items():
        if text(files.header, tag) == "NO":
            raise InputError(
                f"{folder} holds no line integrals, as {fault} (7039,{tag & 0xFFFF:04X}); "
                "export the scan after that step"
            )
    axes = patient_axes or _known_axes(files.header)
    pose = Pose.of(axes or "RAS")
    heights_mm = pose.up * files.each("height")
    middle_mm = float(heights_mm.min() + heights_mm.max()) / 2
    geometry = _geometry(files, rows, channels, pose, heights_mm - middle_mm)
    views = _views(files, rows, channels).map(lambda view: view[:: -pose.up, :: -pose.sign])
    photons = _photons(files, channels)
    water = None if np.isnan(files.table["water"]).all() else files.shared("water")
    raw = RawScan(
        geometry,
        Plane((0.0, 0.0, middle_mm)),
        None if photons is None else photons.map(lambda line: line[:, :: -pose.sign]).swapped(),
        water,
        _header(files.header),
    )
    return Sinograms(views.swapped(), are_views=True, raw=raw, gaps=(*_gaps(files, axes, water),))


def _maker(header: Dataset) -> str:
    return re.split(r"[^A-Z]", text(header, MAKER))[0]


def _known_axes(header: Dataset) -> str | None:
    is_head = HEAD.search(text(header, BODY_PART))
    return None if is_head else KNOWN_AXES.get((_maker(header), text(header, POSITION)))


def _gaps(files: ProjectionFiles, axes: str | None, water: float | None) -> Iterator[Gap]:
    if axes is None:
        yield Gap(
            f"{files.folder} does not say where the patient's left and head are, which is known "
            "only for body scans by Siemens (HFS, FFS) and GE (FFS); give --patient-axes, "
            "such as RAI or LAS, and check the result against the scanner's own images",
            ("patient_axes",),
        )
    if water is not None and not WATER_RANGE[0] <= water <= WATER_RANGE[1]:
        yield Gap(
            f"the value for water in {files.folder}, {water:g} (7041,1001), cannot be per mm; "
            "give --water-attenuation, which is about 0.0192",
            ("water_attenuation_per_mm",),
        )
    if text(files.header, BEAM_HARDENING) == "NO":
        yield Gap(
            f"{files.folder} is not corrected for beam hardening (7039,1003), which shifts its HU; "
            "give the tube's voltage, as in --water-correction 120kVp",
            ("water_correction",),
        )
    if text(files.header, SCATTER) == "NO":
        yield Gap(
            f"{files.folder} is not corrected for scatter (7039,1008), which shifts its HU; "
            "give --scatter-correction",
            ("scatter_correction",),
        )


def _geometry(
    files: ProjectionFiles, rows: int, channels: int, pose: Pose, heights_mm: np.ndarray
) -> ScanGeometry:
    sign, start_rad, up = pose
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
    if _maker(files.header) in ("GE", "GEMS"):
        # As PyTomography found by reconstructing the two halves of a turn apart.
        notes.info("GE counts the central channel from the detector's other end; taking it so.")
        central_channel = channels - central_channel

    # The focal spot flies about the focal centre, and the detector stays with the centre.
    turn, rise_mm, out_mm = (_shift(files, name) for name in ("angular", "axial", "radial"))
    spot = (radius_mm + out_mm) * np.exp(1j * sign * turn)
    source = np.stack([spot.imag, radius_mm - spot.real, heights_mm + up * rise_mm], axis=1)
    detector = np.outer(heights_mm, [0, 0, 1])
    cone = ConeBeam(
        rows,
        height_mm,
        -up * (files.shared("central row") - (rows + 1) / 2) * height_mm,
        *(shift_table(shifts, min(width_mm, height_mm)) for shifts in (source, detector)),
    )
    angles = (sign * files.each("angle") + start_rad) % math.tau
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
        values = files.pixels(view, dtype, rows * channels)
        values = values.reshape((rows, channels), order="F" if stored[0] == channels else "C")
        values = np.ascontiguousarray(values)  # cheapest while they are 16 bits
        return values * np.float32(slopes[view]) + np.float32(intercepts[view])

    return Stack((len(files.names), rows, channels), load)


def _photons(files: ProjectionFiles, channels: int) -> Stack | None:
    def load(view: int) -> np.ndarray:
        photons = np.frombuffer(files.photons[view], "<f4")
        if not (np.isfinite(photons).all() and photons.max() > 0):
            raise InputError(f"the photon statistics of {files.path(view)} are damaged; copy it")
        return np.maximum(photons, 1)[None]  # a channel behind the collimator may have none

    sizes = np.array([*map(len, files.photons)])
    if (sizes == 4 * channels).all() and any(files.photons[0]):
        return Stack((len(sizes), 1, channels), load)
    if (sizes > 0).any():
        notes.info("The photon statistics have gaps, so the noise is estimated from the views.")
    return None


def _header(source: Dataset) -> dict[str, Any]:
    with quietly():
        kept = Dataset.from_json(kept_header(source))
        for keyword in UIDS:
            # The same in every run, so that the shards of a scan agree.
            if keyword not in kept and (series := text(source, SERIES_UID)):
                setattr(kept, keyword, mapped_uid(keyword + series))
        return kept.to_json_dict()
