"""The slices that a benchmark runs on, with running numbers in place of any identity."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.files.hdf5 import is_hdf5
from ctrecon.io.images.dicom.entries import list_entries
from ctrecon.io.images.dicom.splits import by_split_folder
from ctrecon.io.images.dicom.survey import survey_entries
from ctrecon.io.images.examples import head_slice
from ctrecon.io.models.dataset import Split
from ctrecon.series import Plane, Series, Stack
from ctrecon.support.notes import notes


@dataclass(frozen=True)
class Case:
    patient: int
    series: Series


def load_cases(
    data: Path | None, *, patients: int | None = None, slices_per_patient: int | None = None
) -> list[Case]:
    """The slices of a tree or a data set, or of its test split; with no data, the example head."""
    if data is None:
        return [Case(1, head_slice())]
    found = _dataset_cases(data) if is_hdf5(data) else _dicom_cases(data)
    if not found:
        raise InputError(f"{data} holds no CT series; `ctrecon inspect` says what it holds")
    kept = list(dict.fromkeys(case.patient for case in found))[:patients]
    chosen = spread_over_patients([case.patient for case in found], slices_per_patient)
    cases = [found[index] for index in chosen if found[index].patient in kept]
    return [replace(case, patient=kept.index(case.patient) + 1) for case in cases]


def load_volumes(data: Path | None, *, patients: int | None = None) -> list[Case]:
    """Each series of a tree, or of its test split."""
    if data is None or is_hdf5(data):
        raise InputError("this suite takes whole series; give a folder of DICOM as --data")
    if not (found := _dicom_series(data)):
        raise InputError(f"{data} holds no CT series; `ctrecon inspect` says what it holds")
    kept = list(dict.fromkeys(case.patient for case in found))[:patients]
    return [Case(kept.index(c.patient) + 1, c.series) for c in found if c.patient in kept]


def spread_over_patients(patients: Sequence[int], slices_per_patient: int | None) -> list[int]:
    """The indices of so many of each patient's slices, evenly spread, patient by patient."""
    by_patient = defaultdict(list)
    for index, patient in enumerate(patients):
        by_patient[patient].append(index)
    chosen = []
    for own in by_patient.values():
        count = min(slices_per_patient or len(own), len(own))
        chosen += [own[(2 * place + 1) * len(own) // (2 * count)] for place in range(count)]
    return chosen


def _dicom_cases(tree: Path) -> list[Case]:
    whole = _dicom_series(tree)
    return [Case(c.patient, c.series.select([i])) for c in whole for i in range(len(c.series))]


def _dicom_series(tree: Path) -> list[Case]:
    entries = list_entries(tree)
    if folders := by_split_folder(entries):
        if "test" not in folders:
            raise InputError(f"{tree} has a train folder and no test folder; name the one to score")
        notes.info("Taking the test folder alone")
        entries = folders["test"]
    survey = survey_entries(entries)
    survey.note_skipped()
    return [Case(found.patient, found.load()) for found in survey.series]


def _dataset_cases(path: Path) -> list[Case]:
    split = Split(path, "test")

    def case(index: int) -> Case:
        grid = split.grid(index)
        images = Stack((1, *grid.shape), lambda _: split.image(index))
        return Case(int(split.patients[index]), Series(images, grid, (Plane((0, 0, index)),)))

    return [case(index) for index in range(len(split))]
