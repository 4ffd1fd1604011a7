"""The part of a benchmark that is the same for any kind of image: what to run, and its record."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ctrecon.evaluation.benchmarking.cases import spread_over_patients
from ctrecon.evaluation.benchmarking.cost import CountedDenoiser
from ctrecon.evaluation.benchmarking.fingerprint import our_code
from ctrecon.evaluation.benchmarking.own_methods import OwnFunction
from ctrecon.evaluation.benchmarking.store import Store
from ctrecon.evaluation.benchmarking.suite import Row, Suite
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.summary import Record
from ctrecon.evaluation.reports.tables import TextTable
from ctrecon.evaluation.reports.training_cost import training_budget, training_time
from ctrecon.evaluation.reports.words import counted
from ctrecon.evaluation.soft_tissue import Disc
from ctrecon.io.files.results import read_result, write_result
from ctrecon.priors.loading import load_prior
from ctrecon.priors.prior import Prior
from ctrecon.solvers.supervised.trained import Trained
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import clock_for, has_fast_bf16, processor_name
from ctrecon.support.digest import digest
from ctrecon.version import VERSION
from ctrecon.volumes.capacity import Capacity

NO_DISC = Disc(0, 0)
PROVENANCE = {"credit", "training"}
COSTS = ("seconds", "forward_passes", "backward_passes")


class Job(NamedTuple):
    """One method on one image. With a `disc`, even NO_DISC, it is a part of the lesion test."""

    scan: str
    row: Row
    case: int
    disc: Disc | None = None


class Batch(NamedTuple):
    """Jobs, and the work that gives an image for each. They share its cost equally."""

    jobs: list[Job]
    solve: Callable[[], Sequence[np.ndarray]]


@dataclass(eq=False)
class Study(ABC):
    """The suite's paths start from `home`. `prior` is for the rows that name none."""

    suite: Suite
    home: Path
    store: Store
    prior: Prior
    device: torch.device
    seed: int
    queue: Sequence[Job] = field(default=(), init=False)
    """The jobs that this process is to run. Only those may join another's batch."""

    _capacities: dict[str, Capacity] = field(default_factory=dict, init=False)
    _elapsed: dict[str, float] = field(default_factory=dict, init=False)
    _functions: dict[str, OwnFunction] = field(default_factory=dict, init=False)
    _priors: dict[str, Prior] = field(default_factory=dict, init=False)
    _names: dict[tuple[object, ...], str] = field(default_factory=dict, init=False)

    @property
    @abstractmethod
    def patients(self) -> Sequence[int]:
        """The number of each case's patient, or of whatever else makes cases alike."""

    @abstractmethod
    def identity(self, job: Job) -> tuple[object, ...]:
        """The data and settings that decide the job's result. It raises if that cannot be had."""

    @abstractmethod
    def solver(self, job: Job) -> Solver | None:
        """With its weights if it is supervised. A folder of results has none."""

    @abstractmethod
    def prepared(self, job: Job, prior: CountedDenoiser) -> Batch:
        """The work to be timed, with its set-up done. It may take along jobs of the same row."""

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

    def capacity(self, row: Row) -> Capacity:
        return self._capacities.setdefault(row.label, Capacity(self.device))

    def prior_of(self, row: Row) -> Prior:
        needs_own = row.method == "unet" and not self.prior.for_low_dose
        if (name := row.prior or ("bundled-low-dose" if needs_own else None)) is None:
            return self.prior
        if name not in self._priors:
            self._priors[name] = load_prior(name, device=str(self.device))
        return self._priors[name]

    def weights_of(self, job: Job) -> Prior | Trained | None:
        if job.row.uses_prior:
            return self.prior_of(job.row)
        return solver.trained if (solver := self.solver(job)) else None

    def _method(self, job: Job) -> list[object]:
        """The row's settings, weights and code."""
        values: list[object] = [our_code(), self.solver(job)]
        if job.row.function:
            values.append(self.function(job.row).identity)
        if weights := self.weights_of(job):
            values += weights.sha256, weights.card.model_dump(exclude=PROVENANCE)
        return values

    def name(self, job: Job) -> str:
        """A hash of all that decides the job's image, and of nothing that is this machine's."""
        if (place := (job.scan, job.row.label, job.case, job.disc)) not in self._names:
            self._names[place] = digest(*self.identity(job), *self._method(job))
        return self._names[place]

    def _scores_key(self, job: Job) -> str:
        """Apart from the image's name, so that other scoring needs no other image."""
        return digest(self.name(job), self.suite.metrics, self.suite.dense_views)

    def _stored(self, job: Job) -> dict[str, Any] | None:
        return self.store.scores.get(self._scores_key(job))

    def has_image(self, job: Job) -> bool:
        return self.store.image_file(self.name(job)).exists()

    def is_finished(self, job: Job) -> bool:
        """Scores will do, except that lesions and FID are measured across several images."""
        if job.disc is not None:
            return self.has_image(job)
        needs_image = "fid" in self.suite.metrics
        return bool(self._stored(job)) and (not needs_image or self.has_image(job))

    def needs_solving(self, job: Job) -> bool:
        return not (self.is_finished(job) or self.has_image(job))

    def run(self, job: Job) -> float | None:
        """Do what is left of the job, and return the elapsed seconds that solving it took."""
        if self.needs_solving(job):
            self.capacity(job.row).fitted(lambda: self._solve(job))
        if job.disc is None:
            self.store.keep(self._scores_key(job), self._stored(job) or self._score(job))
        return self._elapsed.pop(self.name(job), None)

    def _solve(self, job: Job) -> None:
        prior, clock = CountedDenoiser(self.prior_of(job.row)), clock_for(self.device)[0]
        jobs, solve = self.prepared(job, prior)
        started, started_elapsed = clock(), time.perf_counter()
        images, count = solve(), len(jobs)
        passes = prior.forward_passes // count, prior.backward_passes // count
        spent = (clock() - started) / count, *passes
        costs = dict(zip(COSTS, spent, strict=True)) | {"machine": self._machine}
        for name, image in zip(map(self.name, jobs), images, strict=True):
            write_result(self.store.image_file(name), image, {} if job.row.folder else costs)
            self._elapsed[name] = (time.perf_counter() - started_elapsed) / count

    def _score(self, job: Job) -> dict[str, Any]:
        image, costs = read_result(self.store.image_file(self.name(job)))
        figures = self.scores(job, image) | {name: costs[name] for name in COSTS if name in costs}
        machine = costs.get("machine", "")
        return {"scan": job.scan, "label": job.row.label, "machine": machine, "figures": figures}

    def image(self, job: Job) -> np.ndarray:
        return read_result(self.store.image_file(self.name(job)))[0]

    def record(self, job: Job, figures: dict[str, float]) -> Record:
        return Record(job.scan, job.row.label, job.case + 1, self.patients[job.case], figures)

    def scored(self) -> list[tuple[Job, dict[str, Any]]]:
        """The finished jobs of the main tables, with what is stored of each."""
        return [(job, line) for job in self.jobs if (line := self._stored(job))]

    @property
    def records(self) -> list[Record]:
        return [self.record(job, line["figures"]) for job, line in self.scored()]

    def examples(self, scan: str) -> Iterator[tuple[str, int, dict[str, np.ndarray]]]:
        """The last method's median case of those that all methods ran on, and its worst of all.

        Each comes as its rank, its index, and every method's image under a caption.
        """
        done: dict[int, dict[str, tuple[Job, float]]] = {}
        for job, line in self.scored():
            if job.scan == scan and self.has_image(job):
                done.setdefault(job.case, {})[job.row.label] = job, line["figures"]["psnr_db"]
        if not done:
            return
        shown = {label for labels in done.values() for label in labels}
        last = [row.label for row in self.rows_of(scan) if row.label in shown][-1]
        ranked = sorted((c for c in done if last in done[c]), key=lambda c: done[c][last][1])
        most = max(len(done[case]) for case in ranked)
        shared = [case for case in ranked if len(done[case]) == most]
        for case, rank in {shared[len(shared) // 2]: "median", ranked[0]: "worst"}.items():
            images = {
                f"{label}\n{psnr_db:.1f} dB": self.image(job)
                for label, (job, psnr_db) in done[case].items()
            }
            yield rank, case, images

    def training_time(self, job: Job) -> str:
        if not job.row.method:
            return job.row.training
        return training_time(weights) if (weights := self.weights_of(job)) else ""

    def _describe(self, job: Job) -> tuple[str, str]:
        """A row's method in full, and what was spent on training it."""
        row, solver, weights = job.row, self.solver(job), self.weights_of(job)
        network = f"; {weights.card.network}, sha256 {weights.sha256}" if weights else ""
        if solver is None or row.function:
            source = (
                f"{row.function}, {_pairs(row.settings)}" if row.function else "a folder of results"
            )
            source = source.removesuffix(", ")
            return source + network, row.training
        runs = max(row.samples, solver.runs)
        method = f"{solver.name}, {counted(runs, 'run')}, {solver.settings.in_words()}"
        method += f", strength {solver.strength:g}" * (solver.strength < 1)
        if weights is None:
            return method, "None"
        if isinstance(weights, Trained):
            whose = f"For {weights.network.shape.views} views"
        else:
            whose = f"The prior {row.prior}" if row.prior else "The shared prior"
        return method + network, f"{whose}: {training_budget(weights)}"

    def protocol(self, data: str, data_hash: str) -> Section:
        """All that it takes to run it again."""
        budgets, methods = [], {}
        for job in {(job.scan, job.row.label): job for job in self.jobs}.values():
            methods[f"{job.scan}: {job.row.label}"], budget = self._describe(job)
            budgets.append(
                (job.row.label, budget, self.training_time(job) if job.row.method else "")
            )
        lines = [
            {"Method": label, "Training": budget, "Time in all": total}
            for label, budget, total in dict.fromkeys(budgets)
        ]
        scans = {f"Scan: {name}": _pairs(options) for name, options in self.suite.scans.items()}
        facts = {"Data": data, "Data hash": data_hash} | self._setting() | scans | methods
        return Section("Record", "", [TextTable("Training budgets", lines)], facts=facts)

    def machines(self) -> dict[str, list[str]]:
        """The rows that each machine timed."""
        found: dict[str, dict[str, None]] = {}
        for job, line in self.scored():
            found.setdefault(line["machine"], {})[job.row.label] = None
        return {machine: list(labels) for machine, labels in found.items() if machine}

    @cached_property
    def _machine(self) -> str:
        if self.device.type == "cuda":
            name = torch.cuda.get_device_name(self.device)
        else:
            name = f"{self.device.type} ({processor_name()})"
        bf16 = "with" if has_fast_bf16(self.device) else "without"
        threads, clock = torch.get_num_threads(), clock_for(self.device)[1]
        shared = ", shared among the cases of a batch" if self.device.type == "cuda" else ""
        return f"{name} {bf16} bf16, {counted(threads, 'thread')}; seconds are {clock}{shared}"

    def _setting(self) -> dict[str, str]:
        priors = {}
        for row in filter(lambda row: row.uses_prior, self.suite.rows):
            prior, name = self.prior_of(row), f"Prior {row.prior or ''}".strip()
            priors[name] = f"{prior.card.network}, sha256 {prior.sha256}"
            priors[f"{name}'s data"] = prior.card.credit or "not stated"
        return priors | {
            "Seed": str(self.seed),
            "Device": ". ".join(self.machines()) or "not known",
            "Versions": f"ctrecon {VERSION}, torch {torch.__version__}, NumPy {np.__version__}",
        }


def _pairs(values: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in values.items())
