"""The attributes that a derived series keeps from its source, and our own marks."""

import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from pydicom import Dataset, config, datadict, valuerep
from pydicom.multival import MultiValue

from ctrecon.io.images.dicom.parsing import quietly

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
    "PatientBreedDescription",
    "PatientSexNeutered",
)
# De-identifying gives these other values.
REPLACED = (
    "PatientIdentityRemoved",
    "DeidentificationMethod",
    "LongitudinalTemporalInformationModified",
    "ContrastBolusAgent",
)
TECHNIQUE = (
    "PatientPosition",
    "Laterality",
    "KVP",
    "LossyImageCompression",
    "BurnedInAnnotation",
    "RecognizableVisualFeatures",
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
    "RecognizableVisualFeatures": ("YES", "NO"),
    "PatientIdentityRemoved": ("YES", "NO"),
    "LongitudinalTemporalInformationModified": ("UNMODIFIED", "MODIFIED", "REMOVED"),
}
CODE_PARTS = ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")


def kept_header(source: Dataset) -> dict[str, Any]:
    """The allow-listed attributes in DICOM's JSON model, less those that are not valid."""
    kept = Dataset()
    for keyword in (*IDENTITY, *REPLACED, *TECHNIQUE):
        if values := _valid_values(source, keyword):
            setattr(kept, keyword, values)
    if methods := _valid_codes(source, "DeidentificationMethodCodeSequence"):
        kept.DeidentificationMethodCodeSequence = methods
    if kept.get("BurnedInAnnotation") == "YES" and "PatientIdentityRemoved" in kept:
        kept.PatientIdentityRemoved = "NO"
    # A missing UID is made from the next best, so that it is the same in every run.
    nearest = ("FrameOfReferenceUID", "SeriesInstanceUID", "SOPInstanceUID")
    anchor = next(filter(None, map(source.get, nearest)), None)
    for keyword in UIDS:
        if value := str(source.get(keyword) or ""):
            setattr(kept, keyword, usable_uid(value))
        elif anchor:
            setattr(kept, keyword, mapped_uid(f"{keyword} {kept.get('PatientID')} {anchor}"))
    return kept.to_json_dict()


def kept_dataset(header: Mapping[str, Any]) -> Dataset:
    """A series' header may come from a stored file, so it passes the allow-list again."""
    with quietly():
        return Dataset.from_json(kept_header(Dataset.from_json(dict(header))))


def anonymous_patient(study_uid: str) -> Dataset:
    """One for each study, since archives and viewers merge patients that share an ID."""
    patient = Dataset()
    patient.PatientName = f"Anonymous^{study_uid[-12:]}"
    patient.PatientID = f"ANON{study_uid[-12:]}"
    return patient


def without_identity(text: str, value_of: Callable[[str], Any]) -> str:
    """Free text with a star for each of the patient's names, IDs and dates."""
    names = re.split(r"[\^=, ]", str(value_of("PatientName") or ""))
    others = ("PatientID", "PatientBirthDate", "StudyDate", "AccessionNumber")
    for word in (*(str(value_of(keyword) or "") for keyword in others), *names):
        if len(word) > 1 and word.lower() in text.lower():
            whole_word = rf"(?<![^\W_]){re.escape(word)}(?![^\W_])"
            text = re.sub(whole_word, "*", text, flags=re.IGNORECASE)
    return text


def code(value: str, meaning: str, scheme: str = "DCM") -> Dataset:
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = value, scheme, meaning
    return item


def mapped_uid(name: str) -> str:
    """A UID that is the same for the same `name`. It has no key, so it hides nothing."""
    return f"2.25.{uuid.uuid5(UID_NAMESPACE, name).int}"


def usable_uid(value: str) -> str:
    """`value`, unless it is no UID at all, as when an anonymiser has put a hash there."""
    return value if re.fullmatch(r"[0-9.]{1,64}", value) else mapped_uid(value)


def _valid_codes(source: Dataset, keyword: str) -> list[Dataset]:
    try:
        items = source[keyword].value
        found = [[_valid_values(item, part) for part in CODE_PARTS] for item in items]
    except Exception:  # it is absent, or parsers raise all kinds on damaged bytes
        return []
    return [code(value, meaning, scheme) for (value,), (scheme,), (meaning,) in filter(all, found)]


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
