"""Telling CT slices from the other things that an export holds."""

import re

from pydicom import Dataset, uid

from ctrecon.io.images.dicom.parsing import Damaged, Parsed, Unwanted

CT_CLASSES = {
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
}
PROJECTION_GROUPS = {0x7029, 0x7031, 0x7033}  # where DICOM-CT-PD keeps its detector geometry
SLICE_TAGS = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "RescaleIntercept")
MODALITIES = {"MR": "MR", "PT": "PET"}
UNSPECIFIED = ("", "US", "UNSPECIFIED")  # converters write it of true HU too
OTHER_MAPS = re.compile(r"IODINE|MAT_(SPECIFIC|FRACTIONAL)|EFF_ATOMIC_NUM|ELECTRON_DENSITY")


def holds_projection(dataset: Dataset) -> bool:
    return any(tag.group in PROJECTION_GROUPS for tag in dataset.keys())  # noqa: SIM118


def check_is_ct(parsed: Parsed) -> None:
    dataset = parsed.dataset
    if holds_projection(dataset):
        raise Unwanted("DICOM-CT-PD projection data, not CT images")
    classes = [dataset.get("SOPClassUID"), parsed.meta.get("MediaStorageSOPClassUID")]
    # A class that is cut short or garbled says nothing.
    known = [name for name in map(uid.UID, map(str, classes)) if "Storage" in name.name]
    modality = str(dataset.get("Modality", ""))
    if modality in MODALITIES:
        raise Unwanted(f"{MODALITIES[modality]} data, not CT")
    placed = modality == "CT" and all(keyword in dataset for keyword in SLICE_TAGS)
    if not placed and not CT_CLASSES.intersection(known):
        if known:
            raise Unwanted(f"{_kind(known[0])}, not a CT slice")
        if modality not in ("", "C", "CT"):
            raise Unwanted("a private kind of DICOM file, not a CT slice")
    if "LOCALIZER" in image_type(dataset):
        raise Unwanted("localiser")
    if "SCREEN SAVE" in image_type(dataset) or dataset.get("SamplesPerPixel") == 3:
        raise Unwanted("screenshot or colour picture, not a CT slice")
    if parsed.pixels is None:
        raise Damaged("its header is cut short or damaged, and no pixels follow")


def check_is_hu(units: str, kind: tuple[str, ...]) -> None:
    """Refuse a map of another quantity by its `units` or, if it gives none, its ImageType."""
    if not is_hu(units) and units.upper() not in UNSPECIFIED:
        raise Unwanted(f"a map of {units[:16]} values, not CT numbers")
    if not is_hu(units) and (name := next(filter(OTHER_MAPS.fullmatch, kind), None)):
        raise Unwanted(f"a map of {name} values, not CT numbers")


def is_hu(units: str) -> bool:
    """In any spelling. HU_MOD is a spectral image whose values were changed."""
    return units.upper().startswith("H") and units.upper() != "HU_MOD"


def image_type(dataset: Dataset) -> tuple[str, ...]:
    values = dataset.get("ImageType") or ()
    return tuple(value.strip() for value in ([values] if isinstance(values, str) else values))


def _kind(sop_class: uid.UID) -> str:
    if sop_class == uid.MediaStorageDirectoryStorage:
        return "DICOMDIR"
    return sop_class.name.replace(" Storage", "")
