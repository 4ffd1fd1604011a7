"""`--all-series`, of `ctrecon reconstruct` and `ctrecon denoise`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ctrecon.errors import InputError
from ctrecon.evaluation.sheets import is_picture
from ctrecon.io.files.outputs import check_output, is_occupied
from ctrecon.io.images.dicom import find_series
from ctrecon.io.images.series_files import split_suffix
from ctrecon.options.commands import DenoiseAllOptions, ReconstructAllOptions
from ctrecon.options.declaring import PathLike, takes
from ctrecon.series import Series
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.workflows.denoise import denoise
from ctrecon.workflows.reconstruct import reconstruct
from ctrecon.workflows.values import Reconstruction

# The options that change nothing in an output.
OF_THE_RUN = {"out", "overwrite", "shard", "device", "backend", "progress"}


@dataclass(frozen=True)
class Outcome:
    """`detail` is the output's name, or why the series failed."""

    number: int
    state: Literal["written", "already there", "left to other shards", "failed"]
    detail: str


@dataclass(frozen=True)
class _Ledger:
    """Which options made each output, so that one with a patient's name cannot pass for done."""

    folder: Path
    options: str

    @property
    def _entries(self) -> Path:
        folder = self.folder.resolve()
        return folder.with_name(f".{folder.name}.options")

    def outputs(self) -> list[Path]:
        return [*filter(is_occupied, (self.folder / e.name for e in self._entries.glob("*")))]

    def enter(self, output: Path, *, is_ours: bool) -> None:
        self._entries.mkdir(parents=True, exist_ok=True)
        (self._entries / output.name).write_text(self.options * is_ours)

    def check(self, *outputs: Path) -> None:
        for output in outputs:
            entry = self._entries / output.name
            if not (entry.exists() and entry.read_text() == self.options):
                raise InputError(
                    f"{output} was made with other options, or moved there; give another --out, "
                    "or add --overwrite to make every series again"
                )


@takes(ReconstructAllOptions)
def reconstruct_all(source: PathLike, options: ReconstructAllOptions) -> list[Outcome]:
    """Reconstruct every CT series of a tree, going on past those that fail.

    source: A DICOM tree.
    """
    return _each_series(reconstruct, source, options)


@takes(DenoiseAllOptions)
def denoise_all(source: PathLike, options: DenoiseAllOptions) -> list[Outcome]:
    """Denoise every CT series of a tree, going on past those that fail.

    source: A DICOM tree.
    """
    return _each_series(denoise, source, options)


def _each_series(
    command: Callable[..., Reconstruction | None],
    source: PathLike,
    options: ReconstructAllOptions | DenoiseAllOptions,
) -> list[Outcome]:
    if options.series is not None:
        raise InputError("give --series or --all-series, not both")
    out, others = options.out, {name: getattr(options, name) for name in options.given}
    stem, suffix = (out.stem, out.suffix) if is_picture(out) else split_suffix(out)
    folder = out.parent / stem
    survey = find_series(Path(source))
    check_output(folder, overwrite=True, inputs=[Path(source)])
    ledger = _Ledger(folder, digest(options.model_dump(exclude=OF_THE_RUN, exclude_defaults=True)))
    if not options.overwrite:
        ledger.check(*ledger.outputs())
    survey.note_skipped()
    if not survey.series:
        raise InputError(f"{source} holds no CT series; `ctrecon inspect` says what it holds")
    outcomes = []
    for found in survey.series:
        try:
            series = found.load()
            target = folder / f"series-{found.number:03}-{_fingerprint(series)}{suffix}"
            if is_occupied(target) and not options.overwrite:
                ledger.check(target)
                outcomes.append(Outcome(found.number, "already there", target.name))
                continue
            notes.info("Series %d of %d", found.number, len(survey.series))
            found.note_warnings()
            ledger.enter(target, is_ours=not is_occupied(target))
            # Only a deviation map can be there without its images, and it is ours to replace.
            result = command(series, **others | {"out": target, "overwrite": True})
            if result:
                ledger.enter(target, is_ours=True)
        except InputError as error:
            outcomes.append(Outcome(found.number, "failed", str(error)))
        else:
            if result and result.check:
                notes.info("%s", result.check)
            outcomes.append(
                Outcome(found.number, "written" if result else "left to other shards", target.name)
            )
    return outcomes


def _fingerprint(series: Series) -> str:
    """Numbers shift when a tree grows; this keeps one series from passing for another.

    It holds no UID, since one could be guessed from its hash.
    """
    places = [plane.center_mm for plane in series.planes]
    return digest(places, series.images[len(series) // 2].tobytes())[:8]
