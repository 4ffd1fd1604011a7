"""The last stage: solved tiles become a series with its provenance, in memory or in files."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from matplotlib.figure import Figure

from ctrecon.errors import InputError
from ctrecon.evaluation.sheets import MOST_SLICES, Shown, is_picture, picture_file, slice_sheet
from ctrecon.io.files.partial import Partial, Shard
from ctrecon.io.images.dicom import deidentify
from ctrecon.io.images.series_files import is_bare, is_hdf5_name, read_series
from ctrecon.options.scan import Identity
from ctrecon.priors.prior import Prior
from ctrecon.provenance import EXPECTED_ERROR, MEASURED, PLAIN_SPREAD, SIMULATED, Provenance
from ctrecon.scan import Scan
from ctrecon.series import Series, Stack
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.version import VERSION
from ctrecon.volumes.destination import Destination
from ctrecon.volumes.fit_report import report_findings
from ctrecon.volumes.resuming import InMemory, Pieces
from ctrecon.volumes.solving import Solved, TileSolver
from ctrecon.volumes.tiles import Tile
from ctrecon.volumes.uncertainty import can_calibrate
from ctrecon.workflows.values import Reconstruction

Placed = TypeVar("Placed", Scan, Series)


class Writing(Protocol):
    @property
    def out(self) -> Path | None: ...
    @property
    def overwrite(self) -> bool: ...
    @property
    def shard(self) -> tuple[int, int]: ...


def identified(value: Placed, options: Identity, out: Path | None) -> Placed:
    """With as much of the patient's identity as `out` may hold. People pass `.h5` on as arrays."""
    if not (options.deidentify or (out and is_hdf5_name(out) and not options.keep_identity)):
        return value
    anonymous = deidentify(value.placement() if isinstance(value, Scan) else value)
    return replace(value, planes=anonymous.planes, header=anonymous.header)


@dataclass(frozen=True)
class Plan:
    """What a run is to make: a `series` with its provenance, whose pixels are not read.

    `identity` is all else that decides the pixels, beside each tile's own values. `report` is given
    each slice's figures, and says what kind of deviation map there is, if any.
    """

    series: Series
    identity: tuple[object, ...]
    is_sized: bool = True
    report: Callable[[dict[str, np.ndarray]], str] = lambda _figures: ""

    @staticmethod
    def of(job: TileSolver) -> "Plan":
        scan = job.scan
        series = replace(scan.placement(), provenance=_provenance(job))
        identity = job.volume, job.operator.backend, scan, scan.geometry.table.data
        return Plan(series, identity, scan.is_sized, functools.partial(_report, job))


@dataclass(frozen=True)
class Output:
    """`pieces` keeps the tiles until all are solved, and `write` then puts the result in place."""

    plan: Plan
    pieces: Pieces
    write: Callable[[Reconstruction], Reconstruction]

    def finish(
        self, tiles: list[Tile], solved: dict[int, str], warnings: list[str]
    ) -> Reconstruction | None:
        with self.pieces.finishing(solved) as names:
            if names is None:
                notes.info("This shard is done; the last one to finish writes the output")
                return None
            load = functools.lru_cache(1)(lambda tile: Solved.of(**self.pieces.load(names[tile])))
            return self.write(_assembled(self.plan, tiles, load, warnings))


@contextmanager
def claim_output(plan: Plan, options: Writing, inputs: list[Path]) -> Iterator[Output]:
    """Before any work, so that nothing is solved for an output that cannot take it."""
    out, overwrite, series = options.out, options.overwrite, plan.series
    if out is None or is_picture(out):
        if options.shard != (0, 1):
            raise InputError("shards meet in their output, so they need a series as `out`")
        if out and len(series) > MOST_SLICES:
            notes.info("The picture will show only %d slices; --slices saves the time", MOST_SLICES)
        with picture_file(out, overwrite, inputs) if out else nullcontext() as save:
            yield Output(plan, InMemory(), functools.partial(_drawn, save))
        return
    if not (plan.is_sized or is_bare(out)):
        raise InputError(
            f"{out} would hold millimetres, and the sinogram has no size; give --pixel-size or "
            "--detector-spacing, or write attenuation per pixel to a .npy file"
        )
    destination = Destination.at(out)
    identity = digest(series.provenance.derivation, *plan.identity)
    partial = Partial(destination.out, identity, Shard(*options.shard))

    def check() -> None:
        destination.check(series, inputs, overwrite=overwrite or partial.was_publishing)

    check()
    with partial.joined(check):
        yield Output(plan, partial, functools.partial(_written, destination))


def _drawn(save: Callable[[Figure], None] | None, result: Reconstruction) -> Reconstruction:
    if save:
        save(slice_sheet([Shown(result.series.provenance.label, result.series, result.deviation)]))
    return result


def _written(destination: Destination, result: Reconstruction) -> Reconstruction:
    destination.write(result.series, result.deviation)
    return replace(
        result,
        series=_read_back(result.series, destination.out),
        deviation=result.deviation and _read_back(result.deviation, destination.deviation),
    )


def _read_back(series: Series, path: Path) -> Series:
    """The written file, in place of the pieces that it was made of. Opened on first use."""

    @functools.lru_cache(maxsize=1)
    def written() -> Series:
        if is_bare(path):
            return read_series(path, pixel_size_mm=1)  # its grid goes unused
        return read_series(path).aligned_with(series)

    return replace(series, images=Stack(series.images.shape, lambda i: written().images[i]))


def _assembled(
    plan: Plan, tiles: list[Tile], load: Callable[[int], Solved], warnings: list[str]
) -> Reconstruction:
    """Report the fit, and present the tiles as series that hold one tile at a time."""
    places = [(number, i) for number, tile in enumerate(tiles) for i in range(len(tile.slices))]

    def series(field: str, **facts: Any) -> Series:
        def plane(index: int) -> np.ndarray:
            number, place = places[index]
            return getattr(load(number), field)[place]

        images = Stack(plan.series.images.shape, plane)
        return replace(
            plan.series, images=images, provenance=replace(plan.series.provenance, **facts)
        )

    parts = [load(number).figures for number in range(len(tiles))]
    figures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    kind = plan.report(figures)
    deviation = series("deviation", map_kind=kind) if kind else None
    images = series("images", warnings=tuple(warnings))
    return Reconstruction(images, deviation, figures["relative_residual"])


def _report(job: TileSolver, figures: dict[str, np.ndarray]) -> str:
    report_findings(figures, job)
    if not job.deviation:
        return ""
    if can_calibrate(job.scan.geometry):
        return EXPECTED_ERROR
    notes.warning(
        "So few directions cannot calibrate a deviation map. It holds the runs' plain "
        "spread, which is many times smaller than their error"
    )
    return PLAIN_SPREAD


def _provenance(job: TileSolver) -> Provenance:
    scan, solver = job.scan, job.solver
    method = {
        "method": solver.name,
        "seed": job.seed,
        "runs": job.runs,
        "samples": job.samples,
        "noise_strength": solver.strength if solver.strength < 1 else None,
        "prior": f"sha256 {job.prior.sha256}" if isinstance(job.prior, Prior) else None,
        "weights": solver.trained and f"sha256 {solver.trained.sha256}",
        **solver.settings.model_dump(),
    }
    return Provenance(
        VERSION,
        SIMULATED if scan.is_simulated else MEASURED,
        scan.facts(),
        scan.calibration.facts(),
        {name: str(value) for name, value in method.items() if value is not None},
    )
