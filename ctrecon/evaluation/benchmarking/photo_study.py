"""Running a suite on photographs, and the sections of its report."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field, model_validator

from ctrecon.errors import InputError
from ctrecon.evaluation import perceptual
from ctrecon.evaluation.benchmarking.cost import CountedDenoiser
from ctrecon.evaluation.benchmarking.study import Batch, Job, Study
from ctrecon.evaluation.metrics import photo_scores
from ctrecon.evaluation.pictures import photo_gallery
from ctrecon.evaluation.reports.opening import Opening
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.sections import PSNR, PSNR_GAP, SSIM, SSIM_GAP, quality_section
from ctrecon.evaluation.reports.summary import Column
from ctrecon.evaluation.reports.tables import TextTable
from ctrecon.evaluation.reports.words import counted
from ctrecon.io.images.examples import held_out_photographs
from ctrecon.io.images.photos import list_photos, read_photo
from ctrecon.operators.masks import draw_mask
from ctrecon.priors.tiles import Tiled
from ctrecon.solvers.image_tasks import displayable, solution, task_problem, task_solver
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.support.digest import digest
from ctrecon.support.limits import MAX_MATRIX
from ctrecon.support.resample import central_square
from ctrecon.support.tables import Table


class Degradation(Table):
    """Each photograph's central square is resized to `size`."""

    task: Literal["inpaint", "colorize"]
    mask: Literal["box", "extreme", "random", "strokes"] | None = None
    size: Annotated[int, Field(ge=16, le=MAX_MATRIX)] = 256

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.task == "inpaint") != (self.mask is not None):
            raise ValueError("inpaint needs a mask, and colorize takes none")
        return self

    @property
    def aspects(self) -> dict[str, str]:
        loss = f"pixels missing under the {self.mask} mask" if self.mask else "no colour"
        return {"Loss": loss, "Size": f"{self.size} pixels a side"}


def photo_cases(data: Path | None, count: int | None) -> list[Path]:
    paths = held_out_photographs() if data is None else list_photos(data)
    if not paths:
        raise InputError(f"{data} is no folder of PNG, JPEG or TIFF images")
    return paths[:count]


@dataclass(eq=False)
class PhotoStudy(Study):
    photos: list[Path]

    def __post_init__(self) -> None:
        for name in self.suite.metrics:
            perceptual.metric(name)  # before the hours of sampling
        if "fid" in self.suite.metrics and len(self.photos) < 2:
            raise InputError("fid needs at least two photographs")

    @property
    def patients(self) -> range:
        return range(1, len(self.photos) + 1)

    @cached_property
    def case_hashes(self) -> list[str]:
        return [digest(read_photo(path).pixels.tobytes()) for path in self.photos]

    def degradation(self, scan: str) -> Degradation:
        return Degradation.parse(self.suite.scans[scan], f"scan {scan!r}")

    def reference(self, scan: str, case: int) -> np.ndarray:
        image = read_photo(self.photos[case]).rgb()
        return central_square(image, self.degradation(scan).size).clip(0, 1)

    def problem(self, scan: str, case: int) -> Problem:
        kind, size = self.degradation(scan).mask, self.degradation(scan).size
        missing = draw_mask(kind, (size, size), self.seed, case) if kind else None
        return task_problem(self.reference(scan, case), missing, self.device)

    def solver(self, job: Job) -> Solver:
        row, task = job.row, self.degradation(job.scan).task
        if not row.method:
            return self.function(row).solver
        return task_solver(task, row.method, row.preset, row.settings)

    def identity(self, job: Job) -> tuple[object, ...]:
        protocol = self.degradation(job.scan), self.seed, job.case, job.row.samples
        return self.case_hashes[job.case], protocol

    def prepared(self, job: Job, prior: CountedDenoiser) -> Batch:
        problem, solver = self.problem(job.scan, job.case), self.solver(job)
        tiled = Tiled(prior, self.prior_of(job.row).tile)

        def solve() -> np.ndarray:
            found = [
                solution(problem, solver, tiled, self.seed, sample, job.case)
                for sample in range(math.ceil(job.row.samples / solver.runs))
            ]
            return displayable(torch.stack(found).mean(dim=0), problem)

        return Batch([job], lambda: [solve()])

    def scores(self, job: Job, image: np.ndarray) -> dict[str, float]:
        reference = self.reference(job.scan, job.case)
        scores = photo_scores(image, reference)
        if "lpips" in self.suite.metrics:
            scores["lpips"] = perceptual.lpips(image, reference)
        return scores


def photo_sections(study: PhotoStudy) -> list[Section]:
    learnt = [Column("lpips", "LPIPS", 3)] if "lpips" in study.suite.metrics else []
    opening = Opening(
        study,
        counted(len(study.photos), "photograph"),
        "photograph",
        "photograph",
        "The inputs were made from those, with",
        {name: study.degradation(name).aspects for name in study.suite.scans},
        "Scores were taken over all pixels and channels, on the range from black to white.",
    )
    text = f"{opening.scoring} {opening.intervals}"
    columns = (PSNR, SSIM, *learnt, PSNR_GAP, SSIM_GAP)
    sections = [quality_section(text, study.records, columns, "photograph")]
    if "fid" in study.suite.metrics and all(map(study.is_finished, study.jobs)):
        sections.append(_distances(study))
    ranking = "Ranked by the PSNR of each task's last method."
    return [
        opening.summary(),
        opening.protocol(),
        *sections,
        Section("Pictures", ranking, figures=_pictures(study)),
        study.protocol(opening.data, digest(study.case_hashes)),
    ]


def _distances(study: PhotoStudy) -> Section:
    lines = []
    for scan in study.suite.scans:
        references = [study.reference(scan, case) for case in range(len(study.photos))]
        for row in study.suite.rows_of(scan):
            results = [study.image(Job(scan, row, case)) for case in range(len(references))]
            distance = perceptual.fid(results, references)
            lines.append({"Task": scan, "Method": row.label, "FID": f"{distance:.1f}"})
    text = "FID compares sets, and means little for fewer than a thousand photographs."
    return Section("FID", text, [TextTable("FID", lines)])


def _pictures(study: PhotoStudy) -> Iterator[tuple[str, Figure]]:
    for scan in study.suite.scans:
        for rank, case, images in study.examples(scan):
            problem = study.problem(scan, case)
            given = displayable(problem.operator.T(problem.y), problem)
            panels = {"Reference": study.reference(scan, case), "Input": given, **images}
            yield f"{scan}, {rank} photograph ({case + 1})", photo_gallery(panels)
