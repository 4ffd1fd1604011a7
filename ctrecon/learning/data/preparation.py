"""The recipe of `prepare`, and how it shares the series of a tree among the splits."""

import hashlib
import re
from dataclasses import dataclass
from typing import Self

from pydantic import Field, field_validator, model_validator

from ctrecon.errors import InputError
from ctrecon.io.images.dicom import Skipped
from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.splits import SPLITS, by_split_folder
from ctrecon.io.images.dicom.stacks import grouped
from ctrecon.learning.data.candidates import Candidate, find_candidates
from ctrecon.options.scan import Placement
from ctrecon.support.limits import MAX_MATRIX
from ctrecon.support.notes import notes
from ctrecon.support.tables import Share, Table

PLACEHOLDER_ID = re.compile(r"anon(ym\w*?[a-z])?|unknown|none|removed|patient|n/?a|[0x\W_]*", re.I)
NAME_PATIENTS = "set `patient` in a recipe to a pattern that finds the patient in the path or name"


class Preparation(Table):
    """Patterns are regular expressions, sought in a series' path and then in its PatientName."""

    size: int | None = Field(None, ge=1, le=MAX_MATRIX)
    step_hu: int = Field(0, ge=0, le=16)  # above 0, pixels are rounded to it and compressed
    include: str | None = None
    exclude: str | None = None
    patient: str | None = None  # its first group, or its whole match, stands for the PatientID
    val_patients: tuple[str, ...] = ()
    test_patients: tuple[str, ...] = ()
    val_share: Share = 0.1
    test_share: Share = 0.1
    seed: int = 0
    credit: str = ""

    @field_validator("include", "exclude", "patient")
    @classmethod
    def _compiles(cls, pattern: str | None) -> str | None:
        try:
            re.compile(pattern or "")
        except re.error as error:
            raise ValueError(f"{pattern!r} is not a regular expression ({error})") from None
        return pattern

    @model_validator(mode="after")
    def _leaves_training_apart(self) -> Self:
        if self.val_share + self.test_share >= 1:
            raise ValueError("val_share and test_share leave nothing to train on; lower them")
        if _folded(self.val_patients) & _folded(self.test_patients):
            raise ValueError("one patient is in both val_patients and test_patients; pick one")
        return self


@dataclass(frozen=True)
class Assignment:
    """A series with its split and a running number for its patient."""

    split: str
    patient: int
    series: Candidate


def assign(
    entries: list[Entry], recipe: Preparation, placement: Placement
) -> tuple[list[Assignment], list[Skipped]]:
    """The series to store, by split, patient and path, and the files that are left out."""
    named = recipe.val_patients or recipe.test_patients
    folders = {} if named else by_split_folder(entries)
    taken: list[tuple[str, Candidate]] = []
    skipped = [
        Skipped(entry.name, "outside the train, val and test folders")
        for entry in folders.pop("", [])
    ]
    # Each folder is surveyed alone, or a slice in two splits would be dropped as a mere copy.
    for folder, files in (folders or {"": entries}).items():
        found, unusable = find_candidates(files, placement)
        skipped += unusable
        for series in found:
            if reason := _reason_to_skip(series, recipe):
                skipped += {Skipped(name, reason) for name in series.files}
            else:
                taken.append((folder, series))
    if not taken:
        return [], skipped
    patients = _patients([series for _, series in taken], recipe)
    drawn = {} if folders else split_patients(list(dict.fromkeys(patients)), recipe)
    rows = [
        (folder or drawn[patient], patient, series)
        for (folder, series), patient in zip(taken, patients, strict=True)
    ]
    _check_apart(rows)
    rows.sort(key=lambda row: SPLITS.index(row[0]))
    by_patient = grouped(rows, lambda row: row[1]).values()
    assignments = [
        Assignment(split, number, series)
        for number, own_rows in enumerate(by_patient)
        for split, _, series in own_rows
    ]
    return assignments, skipped


def _search(pattern: str, series: Candidate) -> re.Match[str] | None:
    labels = series.files[0], series.patient_name
    return next(filter(None, (re.search(pattern, label, re.I) for label in labels)), None)


def _reason_to_skip(series: Candidate, recipe: Preparation) -> str | None:
    if recipe.include and not _search(recipe.include, series):
        return "not included by the recipe"
    if recipe.exclude and _search(recipe.exclude, series):
        return "excluded by the recipe"
    return series.flaw


def _patients(found: list[Candidate], recipe: Preparation) -> list[str]:
    """A label for the true patient of each series."""
    if recipe.patient:
        return [_matched_patient(recipe.patient, series) for series in found]
    by_id = grouped(found, lambda series: series.patient_id.casefold())
    for patient_id, own in by_id.items():
        several_names = len({series.patient_name for series in own}) > 1
        several_studies = len({series.study_uid for series in own}) > 1
        doubtful = len(by_id) == 1 or PLACEHOLDER_ID.fullmatch(patient_id)
        if doubtful and (several_names or several_studies):
            raise InputError(
                f"{len(own)} series of different studies or names have the same PatientID, so "
                f"their patients cannot be told apart; {NAME_PATIENTS} (data_prep/aapm.toml does)"
            )
    return [series.patient_id.casefold() for series in found]


def _matched_patient(pattern: str, series: Candidate) -> str:
    match = _search(pattern, series)
    if match is None:
        name = series.files[0]
        raise InputError(
            f"the recipe's `patient` finds nothing in {name}; mend it, or `exclude` it"
        )
    return next(filter(None, match.groups()), match[0]).casefold()


def _folded(labels: tuple[str, ...]) -> set[str]:
    return {label.casefold() for label in labels}


def split_patients(patients: list[str], recipe: Preparation) -> dict[str, str]:
    """Named patients go where the recipe says. A split that names none draws its share."""
    wishes = {
        "val": (recipe.val_patients, recipe.val_share),
        "test": (recipe.test_patients, recipe.test_share),
    }
    splits = {}
    for split, (names, _) in wishes.items():
        for place, name in enumerate(names, 1):
            if name.casefold() not in patients:
                raise InputError(
                    f"entry {place} of the recipe's {split}_patients has no usable series; "
                    "add that patient's files, or name another"
                )
            splits[name.casefold()] = split
    free = sorted(
        (patient for patient in patients if patient not in splits),
        key=lambda patient: hashlib.sha256(f"{recipe.seed} {patient}".encode()).digest(),
    )
    if not free:
        raise InputError("the recipe holds out every patient; leave at least one to train on")
    for split, (names, share) in wishes.items():
        if share and not names:
            count = min(max(1, round(share * len(patients))), len(free) - 1)
            splits |= {free.pop(): split for _ in range(count)}
            if not count:
                notes.warning("There are too few patients for a %s split.", split)
    return splits | dict.fromkeys(free, "train")


def _check_apart(rows: list[tuple[str, str, Candidate]]) -> None:
    """Refuse a patient in two splits, also one who has two labels but the same study."""
    seen: dict[tuple[str, str], tuple[str, Candidate]] = {}
    for split, patient, series in rows:
        for mark in ("patient", patient), ("study", series.study_uid or patient):
            other_split, other = seen.setdefault(mark, (split, series))
            if other_split != split:
                raise InputError(
                    f"one {mark[0]} is in two splits, {other_split} ({other.files[0]}) "
                    f"and {split} ({series.files[0]}); keep each patient in one, or {NAME_PATIENTS}"
                )
