"""`ctrecon benchmark`."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from ctrecon.devices import choose_device, has_fast_bf16
from ctrecon.digest import digest
from ctrecon.errors import InputError
from ctrecon.evaluation.cases import Case, load_cases
from ctrecon.evaluation.metrics import Scores, score
from ctrecon.evaluation.pictures import comparison
from ctrecon.evaluation.report import REPORT, write_report
from ctrecon.evaluation.suite import Row, Suite, load_suite
from ctrecon.evaluation.summary import Record
from ctrecon.io.outputs import check_output, locked
from ctrecon.io.partial import SHARD_WAIT_SECONDS, Shard
from ctrecon.io.results import read_result, write_result
from ctrecon.notes import notes
from ctrecon.priors.prior import Prior, load_prior
from ctrecon.progress import Progress, advancing
from ctrecon.scan import Scan
from ctrecon.solvers.slabs import SlabSolver
from ctrecon.version import VERSION
from ctrecon.workflows.options import PathLike, ScanOptions
from ctrecon.workflows.sources import scan_of_images


def benchmark(
    suite: PathLike,
    *,
    out: PathLike,
    data: PathLike | None = None,
    prior: PathLike | None = None,
    prior_range: tuple[float, float] | None = None,
    seed: int = 0,
    device: str = "auto",
    backend: str = "auto",
    shard: tuple[int, int] = (0, 1),
    progress: Progress | None = None,
) -> Path | None:
    """Run a suite and return its report, or None if other shards have slices left.

    Results are saved slice by slice, named by a hash of all that decides them, so a stopped run
    goes on where it was and a changed one reuses only what still holds.
    """
    plan, part, source = load_suite(Path(suite)), Shard(*shard), Path(data) if data else None
    check_output(Path(out), overwrite=True, inputs=[source] if source else [])
    run = _Run(
        plan,
        load_cases(source, patients=plan.patients, slices_a_patient=plan.slices_a_patient),
        load_prior(Path(prior) if prior else None, hu_range=prior_range, device=device),
        choose_device(device),
        backend,
        seed,
        Path(out),
    )
    for name in plan.scans:
        run.scan(name, 0)  # a mistake in the last scan's options should not wait for hours
    mine = range(len(run.cases))[part.index :: part.count]
    advance = advancing(progress, len(mine) * len(run.jobs))
    with locked(run.folder / f"shard-{part.index}-of-{part.count}"):
        for case in mine:
            for name, row in run.jobs:
                run.solve(name, row, case)
                advance(1)
    everything = ((*job, case) for job in run.jobs for case in range(len(run.cases)))
    if not all(run.path(*task).exists() for task in everything):
        notes.info("This shard is done; the last one to finish writes the report")
        return None
    with locked(run.folder / REPORT, wait_seconds=SHARD_WAIT_SECONDS):
        records = run.records()
        return write_report(run.folder, plan.title, records, run.pictures(records), run.protocol())


@dataclass(frozen=True)
class _Run:
    suite: Suite
    cases: list[Case]
    prior: Prior
    device: torch.device
    backend: str
    seed: int
    folder: Path

    @cached_property
    def jobs(self) -> list[tuple[str, Row]]:
        return [(name, row) for name in self.suite.scans for row in self.suite.rows_of(name)]

    @cached_property
    def case_hashes(self) -> list[str]:
        return [
            digest(case.series.images[0].tobytes(), case.series.grid, case.series.planes)
            for case in self.cases
        ]

    def scan(self, name: str, case: int) -> Scan:
        options = ScanOptions.parse(self.suite.scans[name], f"scan {name!r}")
        options.refuse(["slices", "series"], "in a suite")
        scan = scan_of_images(self.cases[case].series, options, self.seed)
        if scan.units != "hu":
            raise InputError("scores are in HU, and a series does not hold CT numbers")
        return scan

    def reference(self, name: str, case: int) -> np.ndarray:
        return self.cases[case].series.reference(self.scan(name, case).grid).images[0]

    def job(self, name: str, row: Row, case: int) -> SlabSolver:
        scan = self.scan(name, case)
        return SlabSolver(scan, row.solver, self.prior, self.device, 1, self.seed, self.backend)

    def path(self, name: str, row: Row, case: int) -> Path:
        scan, prior = self.scan(name, case), self.prior.sha256 if row.solver.uses_prior else None
        protocol = scan.geometry, scan.grid, scan.photons, scan.ideal, self.seed, self.backend
        key = digest(self.case_hashes[case], protocol, row.solver, prior, VERSION)
        return self.folder / "slices" / f"{key}.npz"

    def solve(self, name: str, row: Row, case: int) -> None:
        if (path := self.path(name, row, case)).exists():
            return
        job = self.job(name, row, case)
        sinograms = np.asarray(job.scan.sinograms)
        job.operator(torch.zeros(job.scan.grid.shape, device=self.device))  # set-up is not timed
        started = time.perf_counter()
        image = job.solve(range(1), sinograms).images[0]
        seconds = time.perf_counter() - started
        scores = score(image, self.reference(name, case))
        write_result(path, image, scores._asdict() | {"seconds": seconds})

    def records(self) -> list[Record]:
        def record(name: str, row: Row, case: int) -> Record:
            figures = read_result(self.path(name, row, case))[1]
            values = (figures[field] for field in (*Scores._fields, "seconds"))
            return Record(name, row.label, case + 1, self.cases[case].patient, *values)

        return [record(*job, case) for job in self.jobs for case in range(len(self.cases))]

    def pictures(self, records: list[Record]) -> Iterator[tuple[str, Figure]]:
        """Each scan's median and worst slices, as its last method ranks them."""
        psnr = {(r.scan, r.label, r.case - 1): r.psnr_db for r in records}
        for name in self.suite.scans:
            rows = self.suite.rows_of(name)
            ranked = sorted(range(len(self.cases)), key=lambda i: psnr[name, rows[-1].label, i])
            for case, rank in {ranked[len(ranked) // 2]: "median", ranked[0]: "worst"}.items():
                images = {
                    f"{row.label}\n{psnr[name, row.label, case]:.1f} dB": read_result(
                        self.path(name, row, case)
                    )[0]
                    for row in rows
                }
                caption = f"{name}: the {rank} slice, number {case + 1}"
                yield caption, comparison(self.reference(name, case), images)

    def protocol(self) -> dict[str, str]:
        patients = len({case.patient for case in self.cases})
        bf16 = "with" if has_fast_bf16(self.device) else "without"
        return {
            "Data": f"{len(self.cases)} slices of {patients} patients",
            "Data hash": digest(self.case_hashes),
            **{f"Scan: {name}": str(options) for name, options in self.suite.scans.items()},
            **{
                f"{name}: {row.label}": f"{row.method}, {solver.runs} run(s), {solver.settings}"
                for name, row in self.jobs
                for solver in [self.job(name, row, 0).solver]
            },
            "Prior": f"{self.prior.card.network}, sha256 {self.prior.sha256}",
            "Prior's data": self.prior.card.credit or "not stated",
            "Seed": str(self.seed),
            "Device": f"{self.device.type} {bf16} bf16, {torch.get_num_threads()} thread(s)",
            "Versions": f"ctrecon {VERSION}, torch {torch.__version__}, NumPy {np.__version__}",
        }
