"""`ctrecon reconstruct`."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ctrecon.errors import InputError
from ctrecon.evaluation.lesion_check import check_lesions
from ctrecon.evaluation.sheets import MOST_SLICES, Shown, is_picture, picture_file, slice_sheet
from ctrecon.io.files.partial import Partial, Shard
from ctrecon.io.images.series_files import is_bare, read_series
from ctrecon.keywords import documented
from ctrecon.measurement.intake.options import PathLike, ScanOptions
from ctrecon.measurement.intake.sources import open_scan
from ctrecon.priors.loading import as_prior
from ctrecon.priors.prior import Prior
from ctrecon.scan import Scan
from ctrecon.series import PLAIN_SPREAD, Series, Stack
from ctrecon.solvers.supervised.trained import BASELINES
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes, recording_warnings
from ctrecon.support.progress import Progress, advancing
from ctrecon.version import VERSION
from ctrecon.volumes.destination import Destination
from ctrecon.volumes.fit_report import report_findings, warn_of_unfamiliar_scan
from ctrecon.volumes.posing import Posed
from ctrecon.volumes.solving import Solved, TileSolver
from ctrecon.volumes.tiles import Tile
from ctrecon.volumes.uncertainty import Deviation, can_calibrate
from ctrecon.workflows.values import Images, Reconstruction, paths_among, plain

Assemble = Callable[[Callable[[int], Solved]], Reconstruction]


@documented(ScanOptions.keywords())
def reconstruct(
    source: Images | Scan,
    *,
    out: PathLike | None = None,
    method: str = "mcg",
    preset: str = "default",
    settings: Mapping[str, Any] | None = None,
    prior: PathLike | Prior | None = None,
    prior_range: tuple[float, float] | None = None,
    weights: PathLike | None = None,
    samples: int = 1,
    check: bool = False,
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

    source: A path, `Scan`, `Series` or result; or an array of HU, or of line integrals.
    out: A folder for DICOM, or a `.npy`, `.nii.gz`, `.nrrd` or `.h5` file, where a stopped run goes
        on from its finished slices; or a `.png` of a few slices. Without it, all stays in memory.
    shard: (k, n) does every n-th tile. All shards but the last to finish return None.
    """
    solver = Solver.choose(method, preset, settings)
    if samples < 1:
        raise InputError(f"--samples must be at least 1, not {samples}")
    if not solver.uses_prior and (samples > 1 or prior is not None):
        raise InputError(f"{method} uses no prior and draws no samples; leave those options out")
    if weights is not None and not solver.supervised:
        raise InputError(f"--weights is for {' and '.join(BASELINES)}; a prior goes to --prior")
    chosen = ScanOptions.parse(options, "scan options")
    inputs = paths_among(source, prior, weights, chosen.angles_deg, chosen.geometry_file)
    picture = Path(out) if out is not None and is_picture(Path(out)) else None
    if tuple(shard) != (0, 1) and (out is None or picture):
        raise InputError("shards meet in their output, so they need a series as `out`")
    with recording_warnings() as warnings:
        given = source if isinstance(source, Scan) else plain(source, "the source, unless a Scan,")
        scan = open_scan(given, chosen, seed)
        if check and scan.units != "hu":
            raise InputError("--check adds lesions to a patient, so it needs a scan in HU")
        denoiser = as_prior(prior or "bundled", prior_range, device) if solver.uses_prior else None
        on = choose_device(device)
        job = TileSolver(scan, solver, denoiser, on, samples, seed, backend, volume)
        job.solver = job.solver.with_weights(Path(weights) if weights else None, job.operator, on)
        job.deviation = Deviation(scan.geometry) if samples > 1 else None
        assemble = functools.partial(_assemble, job, warnings)
        if out is None or picture:
            with picture_file(picture, overwrite, inputs) if picture else nullcontext() as save:
                result = _in_memory(job, assemble, save, progress)
        else:
            place = Destination.at(Path(out)), Shard(*shard)
            result = _to_files(job, assemble, *place, inputs, overwrite, progress)
    return replace(result, check=check_lesions(job, result.series)) if result and check else result


def _in_memory(
    job: TileSolver,
    assemble: Assemble,
    save: Callable[[Figure], None] | None,
    progress: Progress | None,
) -> Reconstruction | None:
    warn_of_unfamiliar_scan(job)
    if save and len(job.scan) > MOST_SLICES:
        notes.info("The picture will show only %d slices; --slices saves the time", MOST_SLICES)
    advance = advancing(progress, len(job.scan))
    solved = [each for _, each in job.solve_each(map(job.posed, job.tiles), advance)]
    result = assemble(solved.__getitem__)
    if save:
        save(slice_sheet([Shown(result.series.label, result.series, result.deviation)]))
    return result


def _to_files(
    job: TileSolver,
    assemble: Assemble,
    destination: Destination,
    shard: Shard,
    inputs: list[Path],
    overwrite: bool,
    progress: Progress | None,
) -> Reconstruction | None:
    scan, shifts = job.scan, np.array(job.scan.geometry.shifts_mm)
    identity = digest(_derivation(job), job.volume, job.operator.backend, scan, shifts.data)
    partial = Partial(destination.out, identity, shard)

    def check() -> None:
        destination.check(scan.placement(), inputs, overwrite=overwrite or partial.was_publishing)

    check()
    with partial.joined(check):
        warn_of_unfamiliar_scan(job)
        mine = list(enumerate(job.tiles))[shard.index :: shard.count]
        advance = advancing(progress, sum(len(tile.slices) for _, tile in mine))
        pieces: dict[Tile, str] = {}
        reused = 0

        def unsolved() -> Iterator[Posed]:
            nonlocal reused
            for number, tile in mine:
                sinograms = np.asarray(tile.part_of(job.scan).sinograms)
                pieces[tile] = digest(
                    f"{partial.job} {number}".encode(), np.ascontiguousarray(sinograms).data
                )
                if partial.has(pieces[tile]):
                    reused += len(tile.slices)
                    advance(len(tile.slices))
                else:
                    yield job.posed(tile, sinograms)

        for tile, solved in job.solve_each(unsolved(), advance):
            partial.save(pieces[tile], solved.arrays())
        if reused:
            notes.info("%d slice(s) came from an earlier, unfinished run", reused)
        with partial.finishing({number: pieces[tile] for number, tile in mine}) as everything:
            if everything is None:
                notes.info("This shard is done; the last one to finish writes the output")
                return None
            result = assemble(lambda number: Solved.of(**partial.load(everything[number])))
            series = result.series
            destination.write(series, result.deviation, series.derivation, series.label)
    return replace(
        result,
        series=_read_back(result.series, destination.out),
        deviation=result.deviation and _read_back(result.deviation, destination.deviation),
    )


def _assemble(
    job: TileSolver, warnings: list[str], load: Callable[[int], Solved]
) -> Reconstruction:
    """Report the fit, and present the blocks as series that hold one tile at a time."""
    load = functools.lru_cache(maxsize=1)(load)
    places = [(number, i) for number, tile in enumerate(job.tiles) for i in range(len(tile.slices))]

    def series(field: str) -> Series:
        def plane(index: int) -> np.ndarray:
            number, place = places[index]
            return getattr(load(number), field)[place]

        return job.scan.series(Stack((len(places), *job.scan.grid.shape), plane))

    parts = [load(number).figures for number in range(len(job.tiles))]
    figures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    report_findings(figures, job)
    deviation = series("deviation") if job.deviation else None
    if deviation and not can_calibrate(job.scan.geometry):
        notes.warning(
            "So few directions cannot calibrate a deviation map. It holds the runs' plain spread, "
            "which is many times smaller than their error"
        )
        deviation = replace(deviation, derivation=f"{_derivation(job)}; {PLAIN_SPREAD}")
    images = replace(series("images"), derivation=_derivation(job), warnings=tuple(warnings))
    return Reconstruction(images, deviation, figures["relative_residual"])


def _read_back(series: Series, path: Path) -> Series:
    """The written file, in place of the pieces that it was made of. Opened on first use."""

    @functools.lru_cache(maxsize=1)
    def written() -> Series:
        stored = read_series(path, pixel_size_mm=1)  # only .npy uses it, and only for its grid
        return stored if is_bare(path) else stored.aligned_with(series)

    return replace(series, images=Stack(series.images.shape, lambda i: written().images[i]))


def _derivation(job: TileSolver) -> str:
    parts = {
        "method": job.solver.name,
        "views": job.scan.geometry.views,
        "seed": job.seed,
        "runs": job.runs,
        "samples": job.samples,
        "prior sha256": job.prior.sha256 if isinstance(job.prior, Prior) else "none",
        **({"weights sha256": job.solver.trained.sha256} if job.solver.trained else {}),
        **job.solver.settings.model_dump(exclude_none=True),
        **job.scan.corrections.model_dump(exclude_defaults=True),
    }
    return f"ctrecon {VERSION}; " + "; ".join(f"{name} {value}" for name, value in parts.items())
