"""Choosing one of the series under a path, and saying what was passed over."""

from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.images.dicom.found import FoundSeries, Survey, count_reasons
from ctrecon.io.images.dicom.strays import differing_uids
from ctrecon.io.images.dicom.survey import UNUSABLE, find_series
from ctrecon.series import Series
from ctrecon.support.columns import aligned

MOST_ROWS = 40


def read_dicom(path: Path, number: int | None) -> Series:
    survey = find_series(path)
    found = _choose(survey, number, path)
    series = found.load()
    survey.note_skipped()
    found.note_warnings()
    return series


def _choose(survey: Survey, number: int | None, path: Path) -> FoundSeries:
    count = len(survey.series)
    if not count:
        raise InputError(f"{path} holds no CT series; {_contents(survey)}")
    if number is None and count == 1:
        return survey.series[0]
    if number is not None and 1 <= number <= count:
        return survey.series[number - 1]
    missing = "" if number is None else f", and none is number {number}"
    cure = "pick one with --series"
    if tags := differing_uids([found.pieces[0] for found in survey.series if found.slices == 1]):
        cure += f". If an anonymiser gave each slice its own {tags}, give them one again"
    raise InputError(f"{path} holds {count} series{missing}; {cure}\n{_table(survey.series)}")


def _contents(survey: Survey) -> str:
    for name, reason in survey.skipped:
        if reason.startswith(UNUSABLE):
            return f"{name} is {reason}; export it again"
    found = count_reasons(survey.skipped) or "no files"
    return (
        f"found {found}; give DICOM CT slices, or name a NIfTI, NRRD, MetaImage, .npy or .h5 file"
    )


def _table(series: list[FoundSeries]) -> str:
    rows = [("--series", "patient", "slices", "matrix", "pixel mm", "kernel", "description")]
    rows += [
        (
            str(found.number),
            str(found.patient),
            str(found.slices),
            f"{found.grid.rows}x{found.grid.columns}",
            f"{found.grid.pixel_size_mm:.3g}",
            found.kernel,
            found.description,
        )
        for found in series[:MOST_ROWS]
    ]
    lines = aligned(rows)
    if len(series) > MOST_ROWS:
        lines.append("... `ctrecon inspect` lists them all")
    return "\n".join(lines)
