"""Finding the CT series among files, from their headers alone."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ctrecon.errors import InputError
from ctrecon.io.images.dicom.entries import Entry, list_entries
from ctrecon.io.images.dicom.found import FoundSeries, Skipped, Survey
from ctrecon.io.images.dicom.kinds import check_is_ct
from ctrecon.io.images.dicom.parsing import Damaged, Parsed, Unwanted, parse, quietly
from ctrecon.io.images.dicom.slices import Slice, read_slices
from ctrecon.io.images.dicom.stacks import grouped, sort_into_stacks
from ctrecon.io.images.dicom.strays import rejoined

UNUSABLE = "unusable"


class _Casualty(NamedTuple):
    """A damaged file, with the UID of its series if that could be read."""

    entry: Entry
    cause: str
    series_uid: str | None


def find_series(path: Path) -> Survey:
    """The CT series in a file, a folder tree or a zip, and the files that are in none."""
    return survey_entries(list_entries(path))


def survey_entries(entries: Iterable[Entry]) -> Survey:
    with quietly():
        slices, skipped, casualties = _read_headers(entries)
        stacks: list[tuple[str, list[Slice]]] = []
        for family in sorted(grouped(slices, lambda piece: piece.origin).values(), key=_order):
            parts, left_out = sort_into_stacks(family)
            stacks += [(_describe(parts, index), part) for index, part in enumerate(parts)]
            skipped += {Skipped(piece.entry.name, reason) for piece, reason in left_out}
    patients: dict[tuple[str, str], int] = {}
    series = []
    for number, (description, stack) in enumerate(_with_strays_rejoined(stacks), 1):
        origin = stack[0].origin
        patient = patients.setdefault((origin.patient_id, origin.patient_name), len(patients) + 1)
        damage = _losses(stack, casualties) + _lost_rescales(stack)
        series.append(FoundSeries(number, patient, description, tuple(stack), damage))
    skipped += [Skipped(entry.name, f"{UNUSABLE}: {cause}") for entry, cause, _ in casualties]
    return Survey(series, sorted(skipped))


def _with_strays_rejoined(stacks: list[tuple[str, list[Slice]]]) -> list[tuple[str, list[Slice]]]:
    """Each rejoined stack stands where its first slice did."""
    joined = rejoined([stack[0] for _, stack in stacks if len(stack) == 1])
    homes = {id(piece): stack for stack in joined for piece in stack}
    whole = [(description, homes.get(id(own[0]), own), own) for description, own in stacks]
    return [(description, stack) for description, stack, own in whole if stack[0] is own[0]]


def _read_headers(entries: Iterable[Entry]) -> tuple[list[Slice], list[Skipped], list[_Casualty]]:
    slices, skipped, casualties = [], [], []
    for entry in entries:
        parsed = Parsed()
        try:
            parsed = parse(entry)
            check_is_ct(parsed)
            slices += read_slices(entry, parsed)
        except Unwanted as reason:
            skipped.append(Skipped(entry.name, str(reason)))
        except (Damaged, InputError) as error:
            casualties.append(_Casualty(entry, str(error), _series_uid(parsed)))
        except Exception as error:  # parsers raise all kinds, and their messages quote the file
            cause = getattr(error, "strerror", None) or "its header is cut short or damaged"
            casualties.append(_Casualty(entry, cause, _series_uid(parsed)))
    return slices, skipped, casualties


def _series_uid(parsed: Parsed) -> str | None:
    """The UID, if the header is sound enough around it for it to be believed."""
    with suppress(Exception):
        if parsed.pixels is not None or "SeriesNumber" in parsed.dataset:
            series_uid = parsed.dataset.SeriesInstanceUID
            return str(series_uid) if series_uid.is_valid else None
    return None


def _losses(stack: list[Slice], casualties: list[_Casualty]) -> tuple[Skipped, ...]:
    """The damaged files of this series. One that names no series may be any in its folder."""
    folders = {piece.entry.folder for piece in stack}
    uids = {piece.origin.series_uid for piece in stack}
    return tuple(
        Skipped(entry.name, cause)
        for entry, cause, series_uid in casualties
        if (series_uid in uids if series_uid and len(uids) == 1 else entry.folder in folders)
    )


def _lost_rescales(stack: list[Slice]) -> tuple[Skipped, ...]:
    """A slice with no rescale is not in HU if its neighbours need theirs."""
    if all((piece.slope, piece.intercept) == (1, 0) for piece in stack):
        return ()
    cause = "it lacks the RescaleIntercept that the other slices have"
    return tuple(Skipped(piece.entry.name, cause) for piece in stack if piece.rescale_assumed)


def _order(family: list[Slice]) -> tuple[list[str], str, float, str]:
    first = family[0]
    origin = first.origin
    return first.entry.folder.split("/"), origin.study_uid, first.series_number, origin.series_uid


def _describe(parts: list[list[Slice]], index: int) -> str:
    description = parts[index][0].description
    if len(parts) == 1:
        return description
    percent = max(parts[index][0].phase[:2])
    phase = f", phase {percent:g} %" if percent >= 0 else ""
    return f"{description} (acquisition {index + 1} of {len(parts)}{phase})".strip()
