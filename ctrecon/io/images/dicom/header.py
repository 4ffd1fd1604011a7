"""The attributes that a derived series keeps from its source, and our own marks."""

import re
import uuid
from typing import Any

from pydicom import Dataset, config, datadict, valuerep
from pydicom.multival import MultiValue

MANUFACTURER = "ctrecon"
ATTENUATION, DEVIATION = "ATTENUATION", "STD_DEVIATION"  # further values of ImageType
UID_NAMESPACE = uuid.UUID("6d1c5b0e-52c7-4c8b-9a55-0f6f3c2b7e41")

UIDS = ("StudyInstanceUID", "FrameOfReferenceUID")
IDENTITY = (
    "PatientName",
    "PatientID",
    "IssuerOfPatientID",
    "PatientBirthDate",
    "PatientSex",
    "PatientAge",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "StudyDescription",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PositionReferenceIndicator",
    "PatientIdentityRemoved",
    "DeidentificationMethod",
    "ContrastBolusAgent",  # free text, so it goes with the identity
    "PatientBreedDescription",
    "PatientSexNeutered",
)
TECHNIQUE = (
    "PatientPosition",
    "Laterality",
    "KVP",
    "LossyImageCompression",
    "BurnedInAnnotation",
    "AnatomicalOrientationType",
    "PatientSpeciesDescription",
    "BodyPartExamined",
)
# Where a source has only the code, its meaning is kept as the text.
CODES = {
    "ContrastBolusAgent": "ContrastBolusAgentSequence",
    "PatientBreedDescription": "PatientBreedCodeSequence",
    "PatientSpeciesDescription": "PatientSpeciesCodeSequence",
}
CHOICES = {
    "PatientSex": ("M", "F", "O"),
    "PatientSexNeutered": ("ALTERED", "UNALTERED"),
    "AnatomicalOrientationType": ("BIPED", "QUADRUPED"),
    "Laterality": ("L", "R"),
    "LossyImageCompression": ("00", "01"),
    "BurnedInAnnotation": ("YES", "NO"),
    "PatientIdentityRemoved": ("YES", "NO"),
}


def kept_header(source: Dataset) -> dict[str, Any]:
    """The allow-listed attributes in DICOM's JSON model, less those that are not valid."""
    kept = Dataset()
    for keyword in (*IDENTITY, *TECHNIQUE):
        if values := _valid_values(source, keyword):
            setattr(kept, keyword, values)
    for keyword in UIDS:
        if value := str(source.get(keyword) or ""):
            setattr(kept, keyword, usable_uid(value))
    return kept.to_json_dict()


def mapped_uid(name: str) -> str:
    """A UID that is the same for the same `name` and does not reveal it."""
    return f"2.25.{uuid.uuid5(UID_NAMESPACE, name).int}"


def usable_uid(value: str) -> str:
    """`value`, unless it is no UID at all, as when an anonymiser has put a hash there."""
    return value if re.fullmatch(r"[0-9.]{1,64}", value) else mapped_uid(value)


def _valid_values(source: Dataset, keyword: str) -> list[str]:
    representation = datadict.dictionary_VR(keyword)
    try:
        value = source.get(keyword)
        if not value and keyword in CODES and source.get(CODES[keyword]):
            value = source[CODES[keyword]][0].CodeMeaning
        values = [str(item) for item in value] if isinstance(value, MultiValue) else [str(value)]
        if value is None or not all(values):
            return []
        if datadict.dictionary_VM(keyword) == "1":
            values = values[:1]
        if obsolete_separators := {"DA": r"[-./]", "TM": ":"}.get(representation):
            values = [re.sub(obsolete_separators, "", text) for text in values]
        if representation == "CS":  # typed by hand at some consoles
            values = [text.upper() for text in values]
        for text in values:
            valuerep.validate_value(representation, text, config.RAISE)
    except Exception:  # parsers raise all kinds on damaged bytes
        return []
    return values if values[0] in CHOICES.get(keyword, values) else []
