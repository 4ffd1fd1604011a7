"""The part of a benchmark that is the same for any kind of image: what to run, and its record."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ctrecon.devices import clock_for, has_fast_bf16
from ctrecon.digest import digest
from ctrecon.evaluation.cases import spread_over_patients
from ctrecon.evaluation.cost import CountedDenoiser
from ctrecon.evaluation.own_methods import OwnFunction
from ctrecon.evaluation.report import Section
from ctrecon.evaluation.soft_tissue import Disc
from ctrecon.evaluation.suite import Row, Suite
from ctrecon.evaluation.summary import Record
from ctrecon.evaluation.tables import TextTable
from ctrecon.io.results import read_result, write_result
from ctrecon.priors.prior import Prior, training_stages
from ctrecon.solvers.methods import Solver
from ctrecon.version import VERSION

NO_DISC = Disc(0, 0)


class Job(NamedTuple):
    """One method on one image. With a `disc`, even NO_DISC, the scan has no photon noise."""

    scan: str
    row: Row
    case: int
    disc: Disc | None = None


@dataclass(eq=False)
class Study(ABC):
    """`home` is the folder that the suite's paths start from."""

    suite: Suite
    home: Path
    folder: Path
    prior: Prior
    device: torch.device
    seed: int
    _functions: dict[str, OwnFunction] = field(default_factory=dict, init=False)

    @property
    @abstractmethod
    def patients(self) -> Sequence[int]:
        """The number of each case's patient, or of whatever else makes cases alike."""

    @abstractmethod
    def identity(self, job: Job) -> tuple[object, ...]:
        """All that decides the job's result. It raises if the job cannot be done."""

    @abstractmethod
    def prepared(self, job: Job, prior: CountedDenoiser) -> Callable[[], np.ndarray]:
        """The work to be timed, with its set-up done."""

    @abstractmethod
    def scores(self, job: Job, image: np.ndarray) -> dict[str, float]: ...

    def rows_of(self, scan: str) -> list[Row]:
        return self.suite.rows_of(scan)

    @cached_property
    def jobs(self) -> list[Job]:
        """Those of the main tables, by scan, then row, then case."""
        return [
            Job(name, row, case)
            for name in self.suite.scans
            for row in self.rows_of(name)
            for case in spread_over_patients(self.patients, row.slices_per_patient)
        ]

    def work(self) -> list[Job]:
        """Every job, with those that share their set-up next to each other."""
        return sorted(self.jobs, key=lambda job: job.case)

    def function(self, row: Row) -> OwnFunction:
        if (key := repr(row)) not in self._functions:
            self._functions[key] = OwnFunction.load(str(row.function), self.home, row.settings)
        return self._functions[key]

    def path(self, job: Job) -> Path:
        return self.folder / "slices" / f"{digest(*self.identity(job), VERSION)}.npz"

    def run(self, job: Job) -> None:
        if (path := self.path(job)).exists():
            return
        counted, clock = CountedDenoiser(self.prior), clock_for(self.device)[0]
        work = self.prepared(job, counted)
        started = clock()
        image = work()
        costs = {
            "seconds": clock() - started,
            "forward_passes": counted.forward_passes,
            "backward_passes": counted.backward_passes,
        }
        write_result(path, image, {} if job.row.folder else costs)

    def image(self, job: Job) -> np.ndarray:
        return read_result(self.path(job))[0]

    def record(self, job: Job, figures: dict[str, float]) -> Record:
        return Record(job.scan, job.row.label, job.case + 1, self.patients[job.case], figures)

    @cached_property
    def records(self) -> list[Record]:
        def figures(job: Job) -> dict[str, float]:
            image, stored = read_result(self.path(job))
            costs = ("seconds", "forward_passes", "backward_passes")
            return self.scores(job, image) | {n: stored[n] for n in costs if n in stored}

        return [self.record(job, figures(job)) for job in self.jobs]

    def examples(self, scan: str) -> Iterator[tuple[str, int, dict[str, np.ndarray]]]:
        """The last method's median case of those that all methods ran on, and its worst of all.

        Each comes as its rank, its index, and every method's image under a caption.
        """
        done: dict[int, dict[str, tuple[Job, float]]] = {}
        for job, record in zip(self.jobs, self.records, strict=True):
            if job.scan == scan:
                done.setdefault(job.case, {})[job.row.label] = job, record.figures["psnr_db"]
        last = self.rows_of(scan)[-1].label
        ranked = sorted((c for c in done if last in done[c]), key=lambda c: done[c][last][1])
        most = max(len(done[case]) for case in ranked)
        shared = [case for case in ranked if len(done[case]) == most]
        for case, rank in {shared[len(shared) // 2]: "median", ranked[0]: "worst"}.items():
            images = {
                f"{label}\n{psnr_db:.1f} dB": self.image(job)
                for label, (job, psnr_db) in done[case].items()
            }
            yield rank, case, images

    def _describe(self, row: Row, solver: Solver | None) -> tuple[str, str]:
        """A row's method in full, and what was spent on training it."""
        if solver is None:
            source = f"{row.function}, {row.settings}" if row.function else "a folder of results"
            return source, row.training
        method = f"{solver.name}, {max(row.samples, solver.runs)} run(s), {solver.settings}"
        if trained := solver.trained:
            views = trained.network.shape.views
            budget = f"For {views} views: {_budget(trained.network, trained.card.training)}"
            return f"{method}; {trained.card.network}, sha256 {trained.sha256}", budget
        shared = f"The shared prior: {_budget(self.prior.network, self.prior.card.training)}"
        return method, shared if solver.uses_prior else "None"

    def protocol(
        self, data: str, data_hash: str, solver: Callable[[Job], Solver | None]
    ) -> Section:
        budgets, methods = [], {}
        for job in {(job.scan, job.row.label): job for job in self.jobs}.values():
            methods[f"{job.scan}: {job.row.label}"], budget = self._describe(job.row, solver(job))
            budgets.append((job.row.label, budget))
        lines = [{"Method": label, "Training": budget} for label, budget in dict.fromkeys(budgets)]
        scans = {f"Scan: {name}": str(options) for name, options in self.suite.scans.items()}
        facts = {"Data": data, "Data hash": data_hash} | self._setting() | scans | methods
        return Section("Protocol", "", [TextTable("Training budgets", lines)], facts=facts)

    def _setting(self) -> dict[str, str]:
        bf16 = "with" if has_fast_bf16(self.device) else "without"
        threads, clock = torch.get_num_threads(), clock_for(self.device)[1]
        return {
            "Prior": f"{self.prior.card.network}, sha256 {self.prior.sha256}",
            "Prior's data": self.prior.card.credit or "not stated",
            "Seed": str(self.seed),
            "Device": f"{self.device.type} {bf16} bf16, {threads} thread(s); seconds are {clock}",
            "Versions": f"ctrecon {VERSION}, torch {torch.__version__}, NumPy {np.__version__}",
        }


def _budget(network: torch.nn.Module, training: dict[str, Any]) -> str:
    size = f"{sum(weight.numel() for weight in network.parameters()) / 1e6:.2f} M parameters"
    return f"{size}; {'; then '.join(map(_spent, training_stages(training)))}"


def _spent(stage: dict[str, Any]) -> str:
    parts = []
    if "images" in stage:
        parts.append(f"{stage['images']:,} images drawn from {stage.get('slices', '?')}")
    if "minutes" in stage:
        parts.append(f"{stage['minutes']:g} minutes on {stage.get('hardware', '?')}")
    return ", ".join(parts) or "training not recorded"
