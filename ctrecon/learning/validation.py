"""Judging a network by what it is for: reconstructions of held-out slices."""

import math
from collections.abc import Callable

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import score
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.io.dataset import Split
from ctrecon.learning.cluster import Cluster
from ctrecon.operators.simulation import simulate_scan
from ctrecon.priors.prior import Prior
from ctrecon.series import Series, Stack, axial_planes
from ctrecon.solvers.methods import Solver
from ctrecon.solvers.slabs import SlabSolver
from ctrecon.units import AIR_HU

Pair = tuple[np.ndarray, np.ndarray]
Trial = Callable[[Split, int], Pair]


def validate(
    trial: Trial, split: Split, slices: int, cluster: Cluster
) -> tuple[float, list[Pair]] | None:
    """The mean PSNR over all ranks and this rank's (reference, result) pairs; None if signalled."""
    count = min(slices, len(split))
    chosen = [len(split) * place // count for place in range(count)]
    pairs = []
    for turn in range(math.ceil(count / cluster.size)):
        if cluster.must_stop():
            return None
        for index in chosen[turn * cluster.size + cluster.rank :][:1]:
            pairs.append(trial(split, index))
    (total,) = cluster.total(sum(score(result, truth).psnr_db for truth, result in pairs))
    return total / count, pairs


def reconstruction_trial(
    solver: Solver, prior: Prior | None, views: int, size: int, device: torch.device
) -> Trial:
    def reconstruct(split: Split, index: int) -> Pair:
        series = Series(Stack.of(split.image(index)), split.grid(index), axial_planes(1, 1))
        grid = series.grid.resized(size)
        geometry = covering_geometry(grid, even_angles_rad(views))
        scan = simulate_scan(series, grid, geometry, ideal=True)
        try:
            result = SlabSolver(scan, solver, prior, device).solve(range(1)).images[0]
        except InputError:  # a young network can diverge: a bad score, and no reason to stop
            result = np.full(grid.shape, AIR_HU)
        return series.reference(grid).images[0], result

    return reconstruct
