"""Removing the patient's identity from a series, by the Basic Profile of DICOM PS3.15 annex E."""

import hashlib
import hmac
import re
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from pydicom import Dataset, uid

from ctrecon.errors import InputError
from ctrecon.io.images.dicom.header import (
    IDENTITY,
    TECHNIQUE,
    UIDS,
    anonymous_patient,
    code,
    kept_dataset,
    kept_header,
    without_identity,
)
from ctrecon.io.images.dicom.key import secret_key
from ctrecon.io.images.dicom.parsing import quietly
from ctrecon.series import Plane, Series

METHOD = "ctrecon: allow-listed tags, keyed UID hashes, pixels unchanged"
BASIC_PROFILE = "113100"
CHECK_BYTES = 4


def deidentify(series: Series) -> Series:
    """Drop names, IDs, dates and free text, and hash each UID the same way in every run.

    Doing it again changes nothing, under any key, unless an identity was added in between.
    """
    source = kept_dataset(series.header)
    if source.get("BurnedInAnnotation") == "YES":
        raise InputError(
            "the source has text in its pixels (BurnedInAnnotation is YES) that may name the "
            "patient, and a scan or result would keep it; erase the text and set the tag to NO, "
            "or keep the identity: leave out --deidentify, and give --keep-identity for an .h5 file"
        )
    identity = _part(source, IDENTITY)
    study = source.get("StudyInstanceUID", "")
    # Once a hash has stood beside a name it identifies the patient, like any other UID.
    is_anonymous = not identity or identity == anonymous_patient(study)
    key = cache(secret_key)  # a source with no UID needs none

    def hidden(value: str) -> str:
        return value if is_anonymous and _is_hash(value) else _hash(value, key())

    with quietly():
        kept = _technique(source)
        for element in _part(source, UIDS):
            setattr(kept, element.keyword, hidden(element.value))
        if not study and ("PatientID" in source or "PatientName" in source):
            kept.StudyInstanceUID = hidden(identity.to_json())
        if "StudyInstanceUID" in kept:  # any other gets a study and a patient when it is written
            kept.update(anonymous_patient(kept.StudyInstanceUID))
        kept.PatientIdentityRemoved = "YES"
        kept.DeidentificationMethod = METHOD
        kept.DeidentificationMethodCodeSequence = _method_codes(source)
        kept.LongitudinalTemporalInformationModified = "REMOVED"
        planes = tuple(_hidden_plane(plane, hidden) for plane in series.planes)
        return replace(series, header=kept_header(kept), planes=planes)


def _part(source: Dataset, keywords: tuple[str, ...]) -> Dataset:
    return Dataset({source[name].tag: source[name] for name in keywords if name in source})


def _technique(source: Dataset) -> Dataset:
    kept = _part(source, TECHNIQUE)
    for keyword in ("PatientSpeciesDescription", "BodyPartExamined"):  # typed at the console
        if keyword in kept:
            kept[keyword].value = without_identity(kept[keyword].value, source.get)
    if "ContrastBolusAgent" in source:
        kept.ContrastBolusAgent = "Unnamed"
    return kept


def _method_codes(source: Dataset) -> list[Dataset]:
    """The source's standard codes and ours, in the standard's words rather than the file's."""
    from pydicom.sr.codedict import codes  # slow to import

    meanings = {each.value: each.meaning for each in codes.cid7050.concepts.values()}
    earlier = source.get("DeidentificationMethodCodeSequence", [])
    values = [each.CodeValue for each in earlier if each.CodingSchemeDesignator == "DCM"]
    known = filter(meanings.__contains__, dict.fromkeys([*values, BASIC_PROFILE]))
    return [code(value, meanings[value]) for value in known]


def _hidden_plane(plane: Plane, hidden: Callable[[str], str]) -> Plane:
    is_standard = "Storage" in uid.UID(plane.source_class_uid or "").keyword
    return replace(
        plane,
        source_uid=plane.source_uid and hidden(plane.source_uid),
        source_class_uid=plane.source_class_uid if is_standard else None,
    )


def _hash(value: str, key: bytes) -> str:
    digest = hmac.digest(key, value.encode(errors="replace"), "sha256")
    return _with_check(uuid.UUID(bytes=digest[:16], version=4).bytes)


def _is_hash(value: str) -> bool:
    found = re.fullmatch(r"2\.25\.([0-9]{1,39})", value)
    return found is not None and value == _with_check((int(found[1]) % 2**128).to_bytes(16))


def _with_check(number: bytes) -> str:
    """A UID that ends in a checksum of its start, which tells it from any that a scanner made."""
    start = number[:-CHECK_BYTES]
    check = hashlib.sha256(b"ctrecon" + start).digest()[:CHECK_BYTES]
    return f"2.25.{int.from_bytes(start + check)}"
