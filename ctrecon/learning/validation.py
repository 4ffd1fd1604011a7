"""Judging a network by what it is for: reconstructions of held-out slices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import photo_scores, score
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.io.models.dataset import Split
from ctrecon.learning.cluster import Cluster
from ctrecon.operators.masks import draw_mask
from ctrecon.priors.prior import Prior
from ctrecon.series import Series, Stack, axial_planes
from ctrecon.simulation.projection import simulate_scan
from ctrecon.solvers.image_tasks import displayable, solution, task_problem, task_solver
from ctrecon.solvers.table import Solver
from ctrecon.support.resample import central_square
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of


class Outcome(NamedTuple):
    reference: np.ndarray
    result: np.ndarray
    psnr_db: float


Trial = Callable[[Split, int], Outcome]


def validate(
    trial: Trial, split: Split, slices: int, cluster: Cluster
) -> tuple[float, list[Outcome]] | None:
    """The mean PSNR over all ranks and this rank's outcomes; None if signalled."""
    count = min(slices, len(split))
    chosen = [len(split) * place // count for place in range(count)]
    outcomes = []
    for turn in range(math.ceil(count / cluster.size)):
        if cluster.must_stop():
            return None
        for index in chosen[turn * cluster.size + cluster.rank :][:1]:
            outcomes.append(trial(split, index))
    (total,) = cluster.total(sum(outcome.psnr_db for outcome in outcomes))
    return total / count, outcomes


def reconstruction_trial(
    solver: Solver, prior: Prior | None, views: int, size: int, device: torch.device
) -> Trial:
    def reconstruct(split: Split, index: int) -> Outcome:
        series = Series(Stack.of(split.image(index)), split.grid(index), axial_planes(1, 1))
        grid = series.grid.resized(size)
        geometry = covering_geometry(grid, even_angles_rad(views))
        scan = simulate_scan(series, grid, geometry, ideal=True)
        try:
            job = TileSolver(scan, solver, prior, device)
            result = job.solve(tiles_of(job.scan)[0]).images[0]
        except InputError:  # a young network can diverge: a bad score, and no reason to stop
            result = np.full(grid.shape, AIR_HU)
        reference = series.reference(grid).images[0]
        return Outcome(reference, result, score(result, reference).psnr_db)

    return reconstruct


def inpainting_trial(prior: Prior, steps: int, size: int, device: torch.device) -> Trial:
    solver = task_solver("inpaint", "mcg", "default", {"steps": steps})

    def inpaint(split: Split, index: int) -> Outcome:
        reference = (central_square(split.image(index), size) - AIR_HU) / HU_PER_UNIT
        problem = task_problem(reference, draw_mask("random", (size, size), 0, index), device)
        try:
            result = displayable(solution(problem, solver, prior, 0, 0), problem)
        except InputError:
            result = np.zeros_like(reference)
        return Outcome(reference, result, photo_scores(result, reference)["psnr_db"])

    return inpaint
