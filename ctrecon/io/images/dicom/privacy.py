"""Removing the patient's identity from a series."""

from dataclasses import replace

from pydicom import Dataset

from ctrecon.io.images.dicom.header import TECHNIQUE, UIDS, mapped_uid
from ctrecon.io.images.dicom.parsing import quietly
from ctrecon.series import Series

METHOD = "ctrecon: allow-listed tags, hashed UIDs, pixels unchanged"


def deidentify(series: Series) -> Series:
    """Drop names, IDs, dates and free text, and map each UID the same way in every run."""
    with quietly():
        source = Dataset.from_json(dict(series.header))
    if source.get("DeidentificationMethod") == METHOD:
        return series
    kept = Dataset({source[name].tag: source[name] for name in TECHNIQUE if name in source})
    for keyword in UIDS:
        if keyword in source:
            setattr(kept, keyword, mapped_uid(source[keyword].value))
    # Named after the study: a hash of the patient's short ID could be undone by trying them all.
    study = kept.get("StudyInstanceUID", "")
    kept.PatientID = f"ANON{study[-12:]}"
    kept.PatientName = f"Anonymous^{study[-12:]}"
    kept.PatientIdentityRemoved = "YES"
    kept.DeidentificationMethod = METHOD
    planes = tuple(
        replace(plane, source_uid=plane.source_uid and mapped_uid(plane.source_uid))
        for plane in series.planes
    )
    return replace(series, header=kept.to_json_dict(), planes=planes)
