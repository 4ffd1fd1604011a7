"""Writing a derived CT series, one file a slice."""

import copy
import math
import re
import secrets
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from ctrecon.grids import ImageGrid
from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.header import (
    ATTENUATION,
    DEVIATION,
    MANUFACTURER,
    UIDS,
    anonymous_patient,
    code,
    kept_dataset,
    mapped_uid,
    usable_uid,
)
from ctrecon.io.images.dicom.parsing import parse, quietly
from ctrecon.series import Plane, Series
from ctrecon.support.limits import MAX_RECORD_BYTES
from ctrecon.version import VERSION

IMPLEMENTATION_UID = mapped_uid("ctrecon implementation")
FILE_NAME = re.compile(r"slice-\d{6}\.dcm")
# Drawn at random, as a run cannot see its study's other series. They sort after a scanner's.
SERIES_NUMBERS = range(10**7, 10**8)
RESEARCH = " (research)"
SOFT_TISSUE_WINDOW = 40, 400
WINDOW_QUANTILES = 0.005, 0.995
STORED = np.iinfo(np.int16)
PRESENT_EVEN_IF_EMPTY = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PatientPosition",
    "PositionReferenceIndicator",
    "KVP",
    "AcquisitionNumber",
    "SliceThickness",
)
PRESENT_FOR_ANIMALS = (
    "PatientBreedDescription",
    "PatientBreedCodeSequence",
    "BreedRegistrationSequence",
    "ResponsiblePerson",
    "ResponsibleOrganization",
    "PatientSexNeutered",
)


def write_dicom(series: Series, folder: Path) -> None:
    """Write finite `series` into the new `folder`. A deviation map is not CT numbers."""
    deviation = bool(series.provenance.map_kind)
    marks = [ATTENUATION] * (series.units == "attenuation") + [DEVIATION] * deviation
    rescale = None if marks else _fitting_rescale(series)
    folder.mkdir()
    with quietly():
        common = _common(series, marks)
    window = _fitting_window(series) if marks else SOFT_TISSUE_WINDOW
    common.WindowCenter, common.WindowWidth = _decimals(window)
    if marks:
        common.VOILUTFunction = "LINEAR_EXACT"  # the default function has no width below 1
    for number, (image, plane) in enumerate(zip(series.images, series.planes, strict=True), 1):
        with quietly():
            dataset = copy.deepcopy(common)
            dataset.SOPInstanceUID = uid.generate_uid(prefix=None)
            dataset.InstanceNumber = number
            _set_place(dataset, plane, series.grid)
            _set_pixels(dataset, image, rescale)
            dataset.save_as(folder / f"slice-{number:06d}.dcm", enforce_file_format=True)


def with_study(series: Series) -> Series:
    """With a new study, frame of reference and patient where it has none.

    Series that are to line up, such as a result and its deviation map, must share this header.
    """
    dataset = kept_dataset(series.header)
    if not any(keyword in dataset for keyword in ("StudyInstanceUID", "PatientID", "PatientName")):
        dataset.StudyInstanceUID = uid.generate_uid(prefix=None)
        dataset.update(anonymous_patient(dataset.StudyInstanceUID))
    for keyword in UIDS:
        dataset.setdefault(keyword, uid.generate_uid(prefix=None))
    return replace(series, header=dataset.to_json_dict())


def is_series_folder(path: Path) -> bool:
    """Whether `path` is a folder that holds one series that ctrecon wrote, and nothing else."""
    if not path.is_dir() or path.is_symlink():
        return False
    series_uids = set()
    try:
        for file in path.iterdir():
            if not FILE_NAME.fullmatch(file.name) or not file.is_file() or file.is_symlink():
                return False
            with quietly():
                parsed = parse(Entry(path, file.name))
                if parsed.meta.ImplementationClassUID != IMPLEMENTATION_UID:
                    return False
                series_uids.add(parsed.dataset.SeriesInstanceUID)
    except Exception:  # what cannot be read cannot be shown to be ours
        return False
    return len(series_uids) == 1


def _common(series: Series, marks: list[str]) -> Dataset:
    dataset = Dataset.from_json(dict(with_study(series).header))
    animal = "PatientSpeciesDescription" in dataset
    for keyword in PRESENT_EVEN_IF_EMPTY + PRESENT_FOR_ANIMALS * animal:
        dataset.setdefault(keyword, None)
    if "Laterality" not in dataset:
        # Only a paired body part may have an empty Laterality. Any may have this one instead.
        setattr(dataset, "ImageLaterality" if "BodyPartExamined" in dataset else "Laterality", None)
    made = series.provenance
    description = _line(made.description, 64)
    if "research" not in description.lower():
        description = (_line(description, 64 - len(RESEARCH)) + RESEARCH).strip()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    dataset.SOPClassUID = uid.CTImageStorage
    dataset.Modality = "CT"
    dataset.ImageType = ["DERIVED", "SECONDARY", "AXIAL", *marks]
    dataset.Manufacturer = MANUFACTURER
    dataset.SoftwareVersions = VERSION
    dataset.SeriesInstanceUID = uid.generate_uid(prefix=None)
    dataset.SeriesNumber = secrets.choice(SERIES_NUMBERS)
    dataset.SeriesDescription = description
    dataset.DerivationDescription = _line(made.derivation, 1024)
    if made.warnings:
        share = MAX_RECORD_BYTES // len(made.warnings) - 2
        dataset.ImageComments = "\r\n".join(_line(warning, share) for warning in made.warnings)
    dataset.SamplesPerPixel = 1
    dataset.PhotometricInterpretation = "MONOCHROME2"
    dataset.Rows = series.grid.rows
    dataset.Columns = series.grid.columns
    dataset.PixelSpacing = _decimals([series.grid.row_spacing_mm, series.grid.column_spacing_mm])
    dataset.BitsAllocated = 16
    dataset.BitsStored = 16
    dataset.HighBit = 15
    dataset.PixelRepresentation = 1
    if dataset.get("PatientIdentityRemoved") == "YES":
        dataset.setdefault("DeidentificationMethod", "As in the source images")
    else:
        dataset.SeriesDate, dataset.SeriesTime = f"{datetime.now():%Y%m%d %H%M%S}".split()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.file_meta.ImplementationClassUID = uid.UID(IMPLEMENTATION_UID)
    dataset.file_meta.ImplementationVersionName = f"ctrecon {VERSION}"[:16]
    return dataset


def _set_place(dataset: Dataset, plane: Plane, grid: ImageGrid) -> None:
    directions = np.round([*plane.row_direction, *plane.column_direction], 10)
    dataset.ImageOrientationPatient = _decimals(directions)
    dataset.ImagePositionPatient = _decimals(plane.first_pixel_mm(grid).round(10))
    if plane.thickness_mm:
        dataset.SliceThickness = _decimals([plane.thickness_mm])
    if plane.source_uid and plane.source_class_uid:
        source = Dataset()
        source.ReferencedSOPClassUID = usable_uid(plane.source_class_uid)
        source.ReferencedSOPInstanceUID = usable_uid(plane.source_uid)
        if plane.source_frame:
            source.ReferencedFrameNumber = plane.source_frame
        source.PurposeOfReferenceCodeSequence = [
            code("121322", "Source image for image processing operation")
        ]
        dataset.SourceImageSequence = [source]


def _fitting_window(series: Series) -> tuple[float, float]:
    """A centre and a width for all slices, which a few bright pixels do not stretch."""
    levels = np.array([np.quantile(image, [0, *WINDOW_QUANTILES, 1]) for image in series.images])
    (least, low), (high, most) = levels[:, :2].min(axis=0), levels[:, 2:].max(axis=0)
    low, high = (low, high) if low < high else (least, most)
    return (low + high) / 2, high - low or 1.0


def _fitting_rescale(series: Series) -> tuple[int, int]:
    """The least whole slope that holds every HU. One for all slices, as viewers expect."""
    extremes = np.array([(image.min(), image.max()) for image in series.images], float).round()
    low, high = int(extremes.min()), int(extremes.max())
    if STORED.min <= low and high <= STORED.max:
        return 1, 0
    slope = max(1, math.ceil((high - low) / (STORED.max - STORED.min)))
    return slope, low - slope * STORED.min


def _set_pixels(dataset: Dataset, image: np.ndarray, hu_rescale: tuple[int, int] | None) -> None:
    slope, intercept = hu_rescale or ((float(np.abs(image).max()) or 1.0) / STORED.max, 0)
    dataset.RescaleType = "HU" if hu_rescale else "US"
    dataset.RescaleSlope, dataset.RescaleIntercept = _decimals([slope, intercept])
    stored = ((image.astype(np.float64) - intercept) / slope).round().clip(STORED.min, STORED.max)
    dataset.add_new("PixelData", "OW", stored.astype("<i2").tobytes())


def _decimals(values: Iterable[float]) -> list[str]:
    """Decimal strings, which hold at most 16 characters."""
    return [f"{value + 0.0:.9g}" for value in values]


def _line(text: str, limit_bytes: int) -> str:
    """`text` as one value, without the backslash that would split it in two."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return plain.replace("\\", "/").encode()[:limit_bytes].decode(errors="ignore").strip()
