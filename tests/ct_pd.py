"""DICOM-CT-PD written from its data dictionary, and exact projections in its own coordinates.

Nothing here comes from the reader. A point is (x, y, z) with x = -rho sin(phi) and
y = rho cos(phi). In the LPS of a Siemens scanner's own images of a body, that is (-x, -y, -z):
the focal centre lies at (rho sin(phi), -rho cos(phi), -z0). In GE's it is (-x, -y, z).
"""

from dataclasses import dataclass

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

CREATORS = {
    0x7029: "DetectorSystemArrangementModule",
    0x7031: "DetectorDynamicsModule",
    0x7033: "SourceDynamicsModule",
    0x7037: "ProjectionDataModule",
    0x7039: "PreprocessingFlagsModule",
    0x7041: "LesionInformationModule",
}


@dataclass(frozen=True)
class Scanner:
    """`central` is the (channel, row), from 1, that the line through the isocentre hits."""

    rows: int = 6
    channels: int = 40
    width_mm: float = 12.0
    height_mm: float = 8.0
    rho0_mm: float = 595.0
    d0_mm: float = 1085.6
    central: tuple = (21.625, 3.25)
    shape: str = "CYLINDRICAL"


SMALL = Scanner()


def helix(views, views_a_turn, feed_mm, first_phi=1.0, first_z_mm=100.0):
    """phi0 and z0 of a gantry that turns clockwise and moves `feed_mm` a turn."""
    turns = np.arange(views) / views_a_turn
    return (first_phi - 2 * np.pi * turns) % (2 * np.pi), first_z_mm + feed_mm * turns


def flying_spot(views, dphi=3.35e-4, dz_mm=-0.66, drho_mm=5.45):
    """(dphi, dz, drho) for each view, of a spot that visits four places."""
    view = np.arange(views)
    return np.stack([dphi * (-1) ** view, dz_mm * (view // 2 % 2), drho_mm * (view // 2 % 2)], 1)


def rays(phi0, z0, shifts=None, scanner=SMALL):
    """The sources, (views, 1, 1, 3), and the detector's elements, (views, rows, channels, 3)."""
    shifts = np.zeros((len(phi0), 3)) if shifts is None else shifts
    phi0, z0, dphi, dz, drho = (np.reshape(each, (-1, 1, 1)) for each in (phi0, z0, *shifts.T))

    def point(rho, phi, z):
        return np.stack(np.broadcast_arrays(-rho * np.sin(phi), rho * np.cos(phi), z), axis=-1)

    across = (np.arange(1, scanner.channels + 1) - scanner.central[0]) * scanner.width_mm
    down = (np.arange(1, scanner.rows + 1)[:, None] - scanner.central[1]) * scanner.height_mm
    fan, reach = across / scanner.d0_mm, scanner.d0_mm
    if scanner.shape == "FLAT":
        fan, reach = np.arctan(fan), np.hypot(across, reach)
    elements = point(scanner.rho0_mm, phi0, z0) - point(reach, phi0 + fan, down)
    return point(scanner.rho0_mm + drho, phi0 + dphi, z0 + dz), elements


def chords(sources, elements, center, radius):
    """The length of each ray within a sphere."""
    direction = (elements - sources) / np.linalg.norm(elements - sources, axis=-1, keepdims=True)
    missed_by = np.linalg.norm(np.cross(np.subtract(center, sources), direction), axis=-1)
    return 2 * np.sqrt(np.maximum(radius**2 - missed_by**2, 0))


def project_spheres(spheres, phi0, z0, shifts=None, scanner=SMALL):
    """(views, rows, channels) through spheres of (centre, radius in mm, attenuation per mm)."""
    ends = rays(phi0, z0, shifts, scanner)
    return sum(mu * chords(*ends, center, radius) for center, radius, mu in spheres)


def write_ct_pd(
    folder,
    lines,
    phi0,
    z0,
    shifts=None,
    scanner=SMALL,
    *,
    photons=None,
    water_per_mm=0.0192,
    channels_first=True,
    explicit=False,
    edit=None,
    limits=None,
    **attributes,
):
    """Write `lines` of (views, rows, channels), and return the files in the order of the views.

    Their names are in another order. `photons` broadcast to (views, channels). `attributes` are
    public ones by keyword, and `edit(dataset, view)` may change each file before it is saved.
    With the `limits` of their values, the lines are read one view at a time.
    """
    folder.mkdir(parents=True, exist_ok=True)
    views = len(lines)
    shifts = np.zeros((views, 3)) if shifts is None else shifts
    mode = "FFS" + ("XY" * bool(shifts[:, 0].any()) + "Z" * bool(shifts[:, 1].any()) or "NONE")
    views_a_turn = round(2 * np.pi / np.abs(np.diff(np.unwrap(phi0))).mean()) if views > 1 else 1
    least, most = limits or (np.min(lines), np.max(lines))
    intercept = float(f"{least - 0.01:.6f}")
    slope = float(f"{(most - intercept) / 65000:.6e}")
    common = {
        "SOPClassUID": uid.RawDataStorage,
        "Modality": "CT",
        "Manufacturer": "SIEMENS",
        "PatientName": "Doe^Jane",
        "PatientID": "P1",
        "PatientBirthDate": "19510203",
        "PatientPosition": "HFS",
        "StudyInstanceUID": uid.generate_uid(),
        "SeriesInstanceUID": uid.generate_uid(),
        "FrameOfReferenceUID": uid.generate_uid(),
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "RescaleIntercept": intercept,
        "RescaleSlope": slope,
    }
    paths = []
    for view, number in enumerate(np.random.default_rng(0).permutation(views)):
        dataset = Dataset()
        dataset.update(common | attributes)
        dataset.SOPInstanceUID, dataset.InstanceNumber = uid.generate_uid(), view + 1
        private = {
            0x70291002: ("FL", scanner.width_mm),
            0x70291006: ("FL", scanner.height_mm),
            0x7029100B: ("CS", scanner.shape),
            0x70291010: ("US", scanner.rows),
            0x70291011: ("US", scanner.channels),
            0x70311001: ("FL", float(phi0[view])),
            0x70311002: ("FL", float(z0[view])),
            0x70311003: ("FL", scanner.rho0_mm),
            0x70311031: ("FL", scanner.d0_mm),
            0x70311033: ("FL", list(scanner.central)),
            0x7033100B: ("FL", float(shifts[view, 0])),
            0x7033100C: ("FL", float(shifts[view, 1])),
            0x7033100D: ("FL", float(shifts[view, 2])),
            0x7033100E: ("CS", mode),
            0x70331013: ("US", views_a_turn),
            0x70331061: ("US", 1),
            0x70331063: ("US", 1),
            0x70371009: ("CS", "HELICAL" if np.ptp(z0) else "AXIAL"),
            0x70411001: ("DS", str(water_per_mm)),
        }
        private |= dict.fromkeys(range(0x70391003, 0x7039100A), ("CS", "YES"))
        private |= {group << 16 | 0x10: ("LO", name) for group, name in CREATORS.items()}
        if photons is not None:
            each = np.broadcast_to(photons, (views, scanner.channels))[view]
            private[0x70331065] = "FL", each.astype(float).tolist()
        for tag, (vr, value) in private.items():
            dataset.add_new(tag, vr, value)
        stored = np.rint((lines[view] - intercept) / slope).astype("<u2")
        stored = stored.T if channels_first else stored
        (dataset.Rows, dataset.Columns), dataset.PixelData = stored.shape, stored.tobytes()
        dataset["PixelData"].VR = "OW"
        dataset.file_meta = FileMetaDataset()
        syntax = uid.ExplicitVRLittleEndian if explicit else uid.ImplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
        if edit:
            edit(dataset, view)
        paths.append(folder / f"1-{number:05}.dcm")
        dataset.save_as(paths[-1], enforce_file_format=True)
    return paths
