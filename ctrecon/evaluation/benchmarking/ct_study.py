"""Running a suite on CT slices."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch

from ctrecon.calibration.applying import calibrated
from ctrecon.calibration.fitting import calibrate
from ctrecon.errors import InputError
from ctrecon.evaluation.benchmarking.cases import Case
from ctrecon.evaluation.benchmarking.cost import CountedDenoiser
from ctrecon.evaluation.benchmarking.own_methods import read_own_result
from ctrecon.evaluation.benchmarking.study import NO_DISC, Batch, Job, Study
from ctrecon.evaluation.benchmarking.suite import Row
from ctrecon.evaluation.metrics import own_range_scores, score, soft_tissue_score, window_psnr_db
from ctrecon.evaluation.reports.report import slug
from ctrecon.evaluation.soft_tissue import (
    Disc,
    Site,
    disc_coverage,
    lesion_sites,
    soft_tissue_errors,
)
from ctrecon.geometry import even_angles_rad
from ctrecon.grids import ImageGrid
from ctrecon.intake.images import scan_of_images
from ctrecon.io.files.atomic import replacing
from ctrecon.io.scans.scan_file import write_scan
from ctrecon.operators.backends import radon
from ctrecon.operators.joseph import JosephRadon
from ctrecon.options.scan import ScanOptions
from ctrecon.scan import Scan
from ctrecon.series import Series, Stack
from ctrecon.solvers.supervised.trained import scan_shape
from ctrecon.solvers.table import Solver
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.units import AIR_HU
from ctrecon.volumes.capacity import MAX_BATCH_SLICES
from ctrecon.volumes.images import denoised
from ctrecon.volumes.posing import Posed
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of

# No slice in HU is without air or fat; one in other units never goes this low.
HIGHEST_MINIMUM_HU = -50
# About as sharp as a scanner's kernel for the abdomen.
INPUT_FILTER = "cosine"
BEAM_LENGTHS = {
    "source_distance_mm",
    "detector_distance_mm",
    "detector_spacing_mm",
    "center_offset_mm",
}


@dataclass(eq=False)
class CtStudy(Study):
    cases: list[Case]
    weights: Path | None
    backend: str

    unit: ClassVar[str] = "slice"

    def __post_init__(self) -> None:
        self._solvers: dict[str, Solver] = {}
        self.sites = cache(self._find_sites)
        # On a GPU each row goes through a whole batch of cases before the next row does.
        kept = MAX_BATCH_SLICES if self.device.type == "cuda" else 1
        self._measured = lru_cache(kept)(self._measure)
        self._filtered = lru_cache(1)(self._back_project)
        self._radon = lru_cache(1)(radon)

    @cached_property
    def patients(self) -> list[int]:
        return [case.patient for case in self.cases]

    @cached_property
    def case_hashes(self) -> list[str]:
        return [
            digest(np.asarray(series.images).tobytes(), series.grid, series.planes)
            for series in (case.series for case in self.cases)
        ]

    @cached_property
    def left_out(self) -> dict[tuple[str, str], str]:
        """Why a scan lacks a row. Only with no --weights at all does a suite go on without some."""
        reasons = {}
        for name in self.suite.scans:
            rows = self.suite.rows_of(name)
            supervised = [row for row in rows if row.method and row.solver.supervised]
            for row in supervised:
                try:
                    self.solver(Job(name, row, 0))
                except InputError as error:
                    if self.weights or supervised == rows:
                        raise
                    reasons[name, row.label] = f"{row.label} was not run: {error}"
                    notes.warning(reasons[name, row.label])
        return reasons

    def rows_of(self, scan: str) -> list[Row]:
        return [row for row in super().rows_of(scan) if (scan, row.label) not in self.left_out]

    @cached_property
    def lesion_jobs(self) -> list[Job]:
        """By case, so that each slice's sites are found once."""
        discs = self.suite.lesions.discs if self.suite.lesions else []
        return [
            job._replace(disc=disc)
            for job in super().work()
            if job.row.lesions and not job.row.folder
            for disc in discs
            if self.sites(job.case, disc.diameter_mm)
        ]

    def work(self) -> list[Job]:
        plain = [job._replace(disc=NO_DISC) for job in self.lesion_jobs]
        jobs = [*self.jobs, *plain, *self.lesion_jobs]
        return sorted(jobs, key=lambda job: (job.case, job.scan, job.disc or NO_DISC))

    def _find_sites(self, case: int, diameter_mm: float) -> list[Site]:
        series, lesions = self.cases[case].series.reference(), self.suite.lesions
        assert lesions is not None
        return lesion_sites(series.images[0], series.grid, diameter_mm, lesions.sites)

    def _series(self, case: int, disc: Disc | None) -> Series:
        series = self.cases[case].series
        if disc is None or disc == NO_DISC:
            return series

        def with_disc(_index: int) -> np.ndarray:
            covered = disc_coverage(
                self.sites(case, disc.diameter_mm), series.grid, disc.diameter_mm
            )
            return series.images[0] + disc.contrast_hu * covered

        return replace(series, images=Stack(series.images.shape, with_disc))

    def scan(self, name: str, case: int, disc: Disc | None = None, **changes: object) -> Scan:
        values, seed, lesions = self.suite.scans[name] | changes, self.seed, self.suite.lesions
        if disc and lesions and not lesions.observer:
            values = values | {"photons": None}
        elif disc and lesions and disc != NO_DISC:
            seed = int(digest(seed, disc)[:8], 16)
        options = ScanOptions.parse(values, f"scan {name!r}")
        options.refuse(["slices", "series"], "in a suite")
        if self.suite.lengths_in_pixels:
            options = _in_millimetres(options, self.cases[case].series.grid)
        if options.is_cone and self.unit == "slice":
            raise InputError(f'the scan {name!r} needs whole series; set subject = "volumes"')
        scan = scan_of_images(self._series(case, disc).reference(), options, seed)
        if scan.units != "hu":
            raise InputError("scores are in HU, and a series does not hold CT numbers")
        return calibrated(scan, calibrate(scan, options))

    def _measure(self, name: str, case: int, disc: Disc | None) -> np.ndarray:
        return np.asarray(self.scan(name, case, disc).sinograms)

    def reference(self, name: str, case: int, disc: Disc | None = None) -> np.ndarray:
        return self._series(case, disc).reference(self.scan(name, case).grid).images[0]

    def solver(self, job: Job) -> Solver | None:
        if not job.row.method:
            return self.function(job.row).solver if job.row.function else None
        if not (solver := job.row.solver).supervised:
            return solver
        scan = self.scan(job.scan, job.case)
        operator = radon(scan.grid, scan.geometry, backend="torch")
        if (key := repr((solver, scan_shape(operator, solver.name)))) not in self._solvers:
            self._solvers[key] = solver.with_weights(self.weights, operator, self.device)
        return self._solvers[key]

    def identity(self, job: Job) -> tuple[object, ...]:
        scan = self.scan(job.scan, job.case, job.disc)
        options = sorted(
            item for item in self.suite.scans[job.scan].items() if item[0] != "photons"
        )
        protocol = options, scan.geometry, scan.grid, scan.noise.photons, self.seed, self.backend
        own = self._own_result(job).tobytes() if job.row.folder else None
        disc = None if job.disc == NO_DISC else job.disc
        sites = disc and self.sites(job.case, disc.diameter_mm)
        how = job.row.samples, job.row.denoises, self.suite.subject == "physics"
        return self.case_hashes[job.case], protocol, own, disc, sites, how

    def prepared(self, job: Job, prior: CountedDenoiser) -> Batch:
        if (solver := self.solver(job)) is None:
            return Batch([job], lambda: [self._own_result(job)])
        if job.row.is_denoiser:
            noisy = self._filtered(job.scan, job.case, job.disc)
            shape = self.reference(job.scan, job.case).shape
            return Batch(
                [job], lambda: [denoised(noisy, solver, prior, self.device).reshape(shape)]
            )
        return self._solving(job, solver, prior)

    def _back_project(self, name: str, case: int, disc: Disc | None) -> Series:
        """The images that a scanner would give."""
        lines = self._measured(name, case, disc)
        scan = replace(self.scan(name, case, disc), sinograms=Stack.of(lines))
        fbp = Solver.choose("fbp", settings={"filter": INPUT_FILTER})
        own = TileSolver(scan, fbp, None, self.device, backend=self.backend, radon=self._radon)
        parts = [own.solve(tile).images for tile in tiles_of(own.scan)]
        return scan.series(Stack.of(np.concatenate(parts)))

    def _solving(self, job: Job, solver: Solver, prior: CountedDenoiser) -> Batch:
        def tile_solver(job: Job) -> TileSolver:
            scan = self.scan(job.scan, job.case, job.disc)
            settings = job.row.samples, self.seed, self.backend
            return TileSolver(scan, solver, prior, self.device, *settings, radon=self._radon)

        def posing(job: Job) -> Callable[[], Posed]:
            """Preparing the rays is part of a method's time, and simulating them is not."""
            sinograms = self._measured(job.scan, job.case, job.disc)
            own = tile_solver(job)
            return partial(own.posed, tiles_of(own.scan)[0], sinograms)

        tiles, jobs, poses = tile_solver(job), [job], [posing(job)]
        tiles.capacity, first = self.capacity(job.row), poses[0]()
        # A user's function is given one seed and no keys, so it takes one case at a time.
        room = 0 if job.row.function else tiles.tiles_at_once(first) - 1
        for other in islice(self._fellows(job), room):
            if first.can_join((pose := posing(other))()):
                jobs.append(other)
                poses.append(pose)
        # Setting the projector up is no part of a method's time.
        first.operator.T(
            first.operator(torch.zeros(first.operator.image_shape, device=self.device))
        )

        def solve() -> list[np.ndarray]:
            with prior.counting(solver.trained.generators if solver.trained else []):
                return [tile.images[0] for tile in tiles.solve_together([pose() for pose in poses])]

        return Batch(jobs, solve)

    def _fellows(self, job: Job) -> Iterator[Job]:
        """The other unsolved jobs of its row and scan, on slices of the same grid."""

        def kind(job: Job) -> tuple[object, ...]:
            return job.scan, job.row.label, job.disc is None, self.cases[job.case].series.grid

        for other in self.queue:
            is_other = kind(other) == kind(job) and self.name(other) != self.name(job)
            if is_other and self.needs_solving(other):
                yield other

    def scores(self, job: Job, image: np.ndarray) -> dict[str, float]:
        reference, scan = self.reference(job.scan, job.case), self.scan(job.scan, job.case)
        figures = self.slice_scores(image, reference, scan.grid)
        if views := self.suite.dense_views:
            angles = even_angles_rad(views, 360 if scan.geometry.fan else 180)
            dense = JosephRadon(scan.grid, replace(scan.geometry, angles_rad=angles))
            both = AIR_HU + dense.fbp(dense(np.stack([image, reference]) - AIR_HU))
            figures |= {f"dense_{name}": value for name, value in score(*both)._asdict().items()}
        return figures

    def cuts(self, name: str, case: int, image: np.ndarray) -> dict[str, np.ndarray]:
        """The pictures that show an image."""
        return {"slice": image}

    @staticmethod
    def slice_scores(image: np.ndarray, reference: np.ndarray, grid: ImageGrid) -> dict[str, float]:
        soft = soft_tissue_score(image, reference)._asdict()
        return (
            score(image, reference)._asdict()
            | {name: value for name, value in soft.items() if not math.isnan(value)}
            | {"window_psnr_db": window_psnr_db(image, reference)}
            | own_range_scores(image, reference)
            | soft_tissue_errors(image, reference, grid)
        )

    def export_scans(self) -> Path:
        """Write each scan where a folder of results mirrors it."""
        for name in self.suite.scans:
            for case in range(len(self.cases)):
                scan = self.scan(name, case)
                planes = (replace(each, source_uid=None) for each in scan.planes)
                scan = replace(scan, header={}, planes=tuple(planes))
                with replacing(_place(self.store.folder / "scans", name, case, ".h5")) as draft:
                    write_scan(scan, draft)
        return self.store.folder / "scans"

    def _own_result(self, job: Job) -> np.ndarray:
        path = _place(self.home / str(job.row.folder), job.scan, job.case, ".npy")
        reference = self.reference(job.scan, job.case)
        image = read_own_result(path, reference.shape)
        if image.min() > HIGHEST_MINIMUM_HU > reference.min():
            raise InputError(f"{path} has no value below {image.min():.3g}; convert it to HU")
        return image


def _in_millimetres(options: ScanOptions, source: ImageGrid) -> ScanOptions:
    pixel_mm = (source.resized(options.size) if options.size else source).pixel_size_mm
    lengths = {name: getattr(options, name) for name in options.given & BEAM_LENGTHS}
    return options.model_copy(update={name: pixel_mm * count for name, count in lengths.items()})


def _place(folder: Path, scan: str, case: int, suffix: str) -> Path:
    return folder / slug(scan) / f"{case + 1}{suffix}"
