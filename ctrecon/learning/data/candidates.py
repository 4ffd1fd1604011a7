"""The series that `prepare` finds, whichever format they are in."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from os.path import commonpath
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.intake.plausibility import doubt_of_scale
from ctrecon.io.files.hdf5 import stored_kind
from ctrecon.io.images.dicom import FoundSeries, Skipped
from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.survey import UNUSABLE, survey_entries
from ctrecon.io.images.series_files import is_volume_file, read_series, split_suffix
from ctrecon.options.scan import Placement
from ctrecon.series import Plane, Series

AXIAL_COSINE = 0.7
OURS = "a reconstruction that ctrecon made"
# A mask of organs has fewer values than this in a slice, and CT has more.
FEWEST_VALUES = 128


@dataclass(frozen=True)
class Candidate:
    """`files` names the file of each slice. A `flaw` is why it cannot be used."""

    files: tuple[str, ...]
    patient_id: str
    load: Callable[[], Series] = field(repr=False)
    flaw: str | None
    patient_name: str = ""
    study_uid: str = ""
    assumptions: tuple[str, ...] = ()


def find_candidates(
    entries: list[Entry], placement: Placement
) -> tuple[list[Candidate], list[Skipped]]:
    volumes = [entry for entry in entries if _is_volume(entry)]
    survey = survey_entries(entry for entry in entries if not _is_volume(entry))
    found, skipped = [*map(_of_dicom, survey.series)], survey.skipped
    shared = Path(commonpath([entry.folder for entry in volumes] or [""]))
    for entry in volumes:
        assert isinstance(entry.root, Path)
        patient = _patient_in(Path(entry.name).relative_to(shared))
        try:
            found.append(_of_volume(entry.root / entry.name, entry.name, patient, placement))
        except InputError as error:
            # A path may identify a patient, and reasons are printed.
            cause = str(error).replace(str(entry.root / entry.name), "it")
            skipped.append(Skipped(entry.name, f"{UNUSABLE}: {cause}"))
    return found, skipped


def _is_volume(entry: Entry) -> bool:
    path = Path(entry.name)
    return bool(split_suffix(path)[1]) and not (entry.zipped or path.name.startswith("._"))


def _patient_in(path: Path) -> str:
    """A volume names no patient. Paths that agree up to their first number are taken as one's."""
    stem = path.with_name(split_suffix(path)[0] or path.name)
    numbered = re.search(r"[^/\d]*\d+", stem.as_posix())
    return numbered[0] if numbered else stem.parts[0]


def _of_dicom(series: FoundSeries) -> Candidate:
    first, origin = series.pieces[0], series.pieces[0].origin
    flaw = f"in a series with an {UNUSABLE} file" if series.damage else None
    flaw = flaw or (OURS if first.encoding.ours else _not_axial(first.plane))
    files = tuple(piece.entry.name for piece in series.pieces)
    identity = origin.patient_name, origin.study_uid, tuple(series.assumptions)
    return Candidate(files, origin.patient_id, series.load, flaw, *identity)


def _of_volume(path: Path, name: str, patient: str, placement: Placement) -> Candidate:
    if stored_kind(path) not in (None, "series"):
        raise InputError("an HDF5 file that holds no series")
    stated = placement.model_dump(include=set(Placement.model_fields))
    if not is_volume_file(path):
        stated["orientation"] = None
    load = partial(read_series, path, **stated)
    series = load()
    flaw = OURS if series.provenance.version else _not_axial(series.planes[0])
    if len(np.unique(series.images[len(series) // 2])) < FEWEST_VALUES:
        flaw = flaw or "a mask, or another volume with too few values for CT"
    if series.units != "hu" or doubt_of_scale(series):
        flaw = flaw or "its values are not HU"
    return Candidate((name,) * len(series), patient, load, flaw)


def _not_axial(plane: Plane) -> str | None:
    return "not an axial slice" if abs(plane.normal[2]) < AXIAL_COSINE else None
