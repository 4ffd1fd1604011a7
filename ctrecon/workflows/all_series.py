"""`ctrecon reconstruct --all-series`."""

from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any, Literal

from ctrecon.errors import InputError
from ctrecon.evaluation.sheets import is_picture
from ctrecon.io.files.outputs import check_output, is_occupied
from ctrecon.io.images.dicom import FoundSeries, find_series
from ctrecon.io.images.series_files import split_suffix
from ctrecon.keywords import documented
from ctrecon.measurement.intake.options import PathLike
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.workflows.reconstruct import reconstruct


@dataclass(frozen=True)
class Outcome:
    """`detail` is the output's name, or why the series failed."""

    number: int
    state: Literal["written", "already there", "left to other shards", "failed"]
    detail: str


_OPTIONS = [p for name, p in signature(reconstruct).parameters.items() if name != "series"]


@documented(_OPTIONS)
def reconstruct_all(
    source: PathLike, *, out: PathLike, overwrite: bool = False, **options: Any
) -> list[Outcome]:
    """Reconstruct every CT series of a tree, going on past those that fail.

    source: A DICOM tree.
    out: The folder that each goes into. "x.nii.gz" means such files in the folder `x`.
    overwrite: Replace the outputs that exist, which are otherwise kept.
    """
    if options.get("series") is not None:
        raise InputError("give --series or --all-series, not both")
    out = Path(out)
    stem, suffix = (out.stem, out.suffix) if is_picture(out) else split_suffix(out)
    folder = out.parent / stem
    survey = find_series(Path(source))
    check_output(folder, overwrite=True, inputs=[Path(source)])
    survey.note_skipped()
    if not survey.series:
        raise InputError(f"{source} holds no CT series; `ctrecon inspect` says what it holds")
    outcomes = []
    for found in survey.series:
        target = folder / f"series-{found.number:03}-{_fingerprint(found)}{suffix}"
        if is_occupied(target) and not overwrite:
            outcomes.append(Outcome(found.number, "already there", target.name))
            continue
        notes.info("Series %d of %d", found.number, len(survey.series))
        found.note_warnings()
        try:
            # Only a deviation map can be there without its images, and it is ours to replace.
            result = reconstruct(found.load(), out=target, overwrite=True, **options)
        except InputError as error:
            outcomes.append(Outcome(found.number, "failed", str(error)))
        else:
            if result and result.check:
                notes.info("%s", result.check)
            outcomes.append(
                Outcome(found.number, "written" if result else "left to other shards", target.name)
            )
    return outcomes


def _fingerprint(found: FoundSeries) -> str:
    """Numbers shift when a tree grows; this keeps one series from passing for another."""
    return digest([piece.plane for piece in found.pieces])[:8]
