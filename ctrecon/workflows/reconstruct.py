"""`ctrecon reconstruct`."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.partial import Partial, Shard
from ctrecon.io.images.series_files import is_npy, read_series
from ctrecon.measurement.intake.options import PathLike, ScanOptions
from ctrecon.measurement.intake.sources import open_scan
from ctrecon.priors.loading import as_prior
from ctrecon.priors.prior import Prior
from ctrecon.scan import Scan
from ctrecon.series import Series, Stack
from ctrecon.solvers.supervised.trained import BASELINES
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.support.progress import Progress, advancing
from ctrecon.version import VERSION
from ctrecon.volumes.blocks import Block
from ctrecon.volumes.destination import Destination
from ctrecon.volumes.fit_report import report_findings, warn_of_unfamiliar_scan
from ctrecon.volumes.posing import Posed
from ctrecon.volumes.solving import BlockSolver, Solved


@dataclass(frozen=True)
class Reconstruction:
    """The mean of the samples, their calibrated deviation, and each slice's |y - Ax| / |y|."""

    series: Series
    deviation: Series | None
    relative_residual: np.ndarray


def reconstruct(
    source: PathLike | Scan | Series,
    *,
    out: PathLike | None = None,
    method: str = "mcg",
    preset: str = "default",
    settings: Mapping[str, Any] | None = None,
    prior: PathLike | Prior | None = None,
    prior_range: tuple[float, float] | None = None,
    weights: PathLike | None = None,
    samples: int = 1,
    volume: bool = True,
    seed: int = 0,
    device: str = "auto",
    backend: str = "auto",
    shard: tuple[int, int] = (0, 1),
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Reconstruction | None:
    """Reconstruct a scan or a bare sinogram, or images after simulating a scan of them.

    With `out`, the result is streamed there, and a stopped run goes on from its finished slices.
    `shard=(k, n)` does every n-th block; all shards but the last to finish return None.
    `options` are the scan options of docs/python.md: `views`, `size`, `photons` and so on.
    """
    solver = Solver.choose(method, preset, settings)
    if samples < 1:
        raise InputError(f"--samples must be at least 1, not {samples}")
    if not solver.uses_prior and (samples > 1 or prior is not None):
        raise InputError(f"{method} uses no prior and draws no samples; leave those options out")
    if weights is not None and not solver.supervised:
        raise InputError(f"--weights is for {' and '.join(BASELINES)}; a prior goes to --prior")
    chosen = ScanOptions.parse(options, "scan options")
    scan = open_scan(source, chosen, seed)
    inputs = [
        Path(p)
        for p in (source, prior, weights, chosen.angles_deg, chosen.geometry_file)
        if isinstance(p, str | os.PathLike)
    ]
    denoiser = as_prior(prior or "bundled", prior_range, device) if solver.uses_prior else None
    job = BlockSolver(scan, solver, denoiser, choose_device(device), samples, seed, backend, volume)
    job.solver = job.solver.with_weights(
        Path(weights) if weights else None, job.operator, job.device
    )
    if out is not None:
        destination = Destination.at(Path(out))
        return _to_files(job, destination, Shard(*shard), inputs, overwrite, progress)
    if shard != (0, 1):
        raise InputError("shards meet in their output, so they need `out`")
    warn_of_unfamiliar_scan(job)
    advance = advancing(progress, len(scan))
    solved = [each for _, each in job.solve_each(map(job.posed, job.blocks), advance)]
    return _assemble(job, solved.__getitem__)


def _to_files(
    job: BlockSolver,
    destination: Destination,
    shard: Shard,
    inputs: list[Path],
    overwrite: bool,
    progress: Progress | None,
) -> Reconstruction | None:
    scan, derivation = job.scan, _derivation(job)
    identity = repr((derivation, job.volume, job.operator.backend, scan))
    partial = Partial(
        destination.out, digest(identity.encode(), np.array(scan.geometry.shifts_mm).data), shard
    )

    def check() -> None:
        destination.check(scan.placement(), inputs, overwrite=overwrite or partial.was_publishing)

    check()
    with partial.joined(check):
        warn_of_unfamiliar_scan(job)
        mine = list(enumerate(job.blocks))[shard.index :: shard.count]
        advance = advancing(progress, sum(len(block.slices) for _, block in mine))
        pieces: dict[Block, str] = {}
        reused = 0

        def unsolved() -> Iterator[Posed]:
            nonlocal reused
            for number, block in mine:
                sinograms = np.asarray(job.part(block).sinograms)
                pieces[block] = digest(
                    f"{partial.job} {number}".encode(), np.ascontiguousarray(sinograms).data
                )
                if partial.has(pieces[block]):
                    reused += len(block.slices)
                    advance(len(block.slices))
                else:
                    yield job.posed(block, sinograms)

        for block, solved in job.solve_each(unsolved(), advance):
            partial.save(pieces[block], solved.arrays())
        if reused:
            notes.info("%d slice(s) came from an earlier, unfinished run", reused)
        with partial.finishing({number: pieces[block] for number, block in mine}) as everything:
            if everything is None:
                notes.info("This shard is done; the last one to finish writes the output")
                return None
            result = _assemble(job, lambda number: Solved.of(**partial.load(everything[number])))
            label = f"{job.solver.name} {scan.geometry.views} views"
            destination.write(result.series, result.deviation, derivation, label)
    return replace(
        result,
        series=_read_back(result.series, destination.out),
        deviation=result.deviation and _read_back(result.deviation, destination.deviation),
    )


def _assemble(job: BlockSolver, load: Callable[[int], Solved]) -> Reconstruction:
    """Report the fit, and present the blocks as series that hold one block at a time."""
    load = lru_cache(maxsize=1)(load)
    places = [
        (number, i) for number, block in enumerate(job.blocks) for i in range(len(block.slices))
    ]

    def series(field: str) -> Series:
        def plane(index: int) -> np.ndarray:
            number, place = places[index]
            return getattr(load(number), field)[place]

        return job.scan.series(Stack((len(places), *job.scan.grid.shape), plane))

    parts = [load(number).figures for number in range(len(job.blocks))]
    figures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    report_findings(figures, job)
    deviation = series("deviation") if job.samples > 1 else None
    return Reconstruction(series("images"), deviation, figures["relative_residual"])


def _read_back(series: Series, path: Path) -> Series:
    """The written file, in place of the pieces that it was made of. Opened on first use."""

    @lru_cache(maxsize=1)
    def written() -> Series:
        stored = read_series(path, pixel_size_mm=1)  # only .npy uses it, and only for its grid
        return stored if is_npy(path) else stored.aligned_with(series)

    return replace(series, images=Stack(series.images.shape, lambda i: written().images[i]))


def _derivation(job: BlockSolver) -> str:
    parts = {
        "method": job.solver.name,
        "views": job.scan.geometry.views,
        "seed": job.seed,
        "runs": job.runs,
        "samples": job.samples,
        "prior sha256": job.prior.sha256 if isinstance(job.prior, Prior) else "none",
        **({"weights sha256": job.solver.trained.sha256} if job.solver.trained else {}),
        **job.solver.settings.model_dump(),
        **job.scan.corrections.model_dump(exclude_defaults=True),
    }
    return f"ctrecon {VERSION}; " + "; ".join(f"{name} {value}" for name, value in parts.items())
