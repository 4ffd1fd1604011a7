"""Judging a prior by what it is for: reconstructions of held-out slices."""

import math

import numpy as np

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import score
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.io.dataset import Split
from ctrecon.learning.cluster import Cluster
from ctrecon.learning.recipe import Validation
from ctrecon.operators.simulation import simulate_scan
from ctrecon.priors.prior import Prior
from ctrecon.series import Series, Stack, axial_planes
from ctrecon.solvers.methods import Solver
from ctrecon.solvers.slabs import SlabSolver
from ctrecon.units import AIR_HU

Pair = tuple[np.ndarray, np.ndarray]


def validate(
    prior: Prior, split: Split, settings: Validation, cluster: Cluster
) -> tuple[float, list[Pair]] | None:
    """The mean PSNR over all ranks and this rank's (reference, result) pairs; None if signalled."""
    count = min(settings.slices, len(split))
    chosen = [len(split) * place // count for place in range(count)]
    pairs = []
    for turn in range(math.ceil(count / cluster.size)):
        if cluster.must_stop():
            return None
        for index in chosen[turn * cluster.size + cluster.rank :][:1]:
            pairs.append(_reconstruct(prior, split, index, settings, cluster))
    (total,) = cluster.total(sum(score(result, truth).psnr_db for truth, result in pairs))
    return total / count, pairs


def _reconstruct(
    prior: Prior, split: Split, index: int, settings: Validation, cluster: Cluster
) -> Pair:
    series = Series(Stack.of(split.image(index)), split.grid(index), axial_planes(1, 1))
    grid = series.grid.resized(settings.size)
    geometry = covering_geometry(grid, even_angles_rad(settings.views))
    scan = simulate_scan(series, grid, geometry, ideal=True)
    solver = Solver.choose("mcg", settings={"steps": settings.steps})
    try:
        result = SlabSolver(scan, solver, prior, cluster.device).solve(range(1)).images[0]
    except InputError:  # a young prior can diverge, which is a bad score and no reason to stop
        result = np.full(grid.shape, AIR_HU)
    return series.reference(grid).images[0], result
