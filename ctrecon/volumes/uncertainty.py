"""Each pixel's expected error, found by repeating the scan on its own result.

A sampler's runs agree with each other far more than with the truth, so their spread will not do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ctrecon.geometry import ScanGeometry
from ctrecon.operators.filters import covered_arc_rad
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.volumes.posing import Posed
from ctrecon.volumes.solving import LIMITED_ARC_RAD, BlockSolver

FEWEST_VIEWS, MOST_RESCANS = 4, 8
SAME_RAD = 1e-4
# These shape a map and leave its scale alone: the widths of smoothing, and the powers of the
# rescans' errors and of the image's edges in its fine detail.
FINE_PIXELS, COARSE_PIXELS = 0.6, 5
RESCAN_POWER, EDGE_POWER = 0.3, 0.25
LEAST_VARIANCE = 1e-8


class Trials(NamedTuple):
    """`pilot` is `mcg`'s image. The others are mean squared changes to it, each of slices."""

    pilot: np.ndarray
    rescanned: np.ndarray
    halved: np.ndarray


def can_calibrate(geometry: ScanGeometry) -> bool:
    """What a missing wedge hides is in no view, and so in no trial."""
    is_whole = covered_arc_rad(geometry) >= LIMITED_ARC_RAD
    return is_whole and len(_directions(geometry)[0]) >= FEWEST_VIEWS


def _directions(geometry: ScanGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The distinct angles in order, and each view's place among them."""
    period = math.inf if geometry.is_helical else math.tau if geometry.fan else math.pi
    angles = geometry.turned_rad - geometry.turned_rad.min()
    return np.unique(((angles + SAME_RAD / 2) % period // SAME_RAD) * SAME_RAD, return_inverse=True)


class Deviation:
    """For `BlockSolver`: of a batch, from its runs' mean and variance."""

    def __init__(self, geometry: ScanGeometry, samples: int) -> None:
        self.is_calibrated = can_calibrate(geometry)
        self.rescans = min(samples, MOST_RESCANS)
        self.runs = (1 + self.rescans + 2) * self.is_calibrated

    def __call__(
        self, job: BlockSolver, blocks: Sequence[Posed], problem: Problem, *runs: Tensor
    ) -> np.ndarray:
        mean, variance = (problem.slices(each).cpu().numpy() for each in runs)
        if not self.is_calibrated:
            return np.sqrt(_smoothed(variance, FINE_PIXELS))
        found = trials(job, blocks, problem, self.rescans)
        # Another method errs by its known distance from the pilot as well. Half of its square
        # keeps the share of errors within two deviations as it is.
        return np.sqrt(pilot_variance(found) + (mean - found.pilot) ** 2 / 2)


def trials(job: BlockSolver, blocks: Sequence[Posed], problem: Problem, rescans: int) -> Trials:
    """Scan the pilot again from angles between the scan's own, and solve each half of the views."""
    posed, keys = blocks[0], [key for each in blocks for key in each.keys]
    geometry, preset = posed.geometry, "fast" if job.solver.preset == "fast" else "default"
    solver = Solver.choose("mcg", preset).suited(job.prior, cone=bool(geometry.cone))
    pilot = solver(problem, job.prior, Noise(job.seed, job.runs, keys))
    directions, places = _directions(geometry)

    def rescanned(number: int, run: int) -> Problem:
        turn = (number + 1) / (rescans + 1) * np.median(np.diff(directions))
        angles = tuple((np.array(geometry.angles_rad) + turn) % math.tau)
        operator = job.operator_of(replace(posed, geometry=replace(geometry, angles_rad=angles)))
        y = operator(pilot)
        if problem.variance is not None:
            y = y + problem.variance.sqrt() * Noise(job.seed, -run, keys[: len(y)]).like(y)
        return replace(problem, y=y, operator=operator)

    def halved(number: int, _run: int) -> Problem:
        views = np.flatnonzero(places % 2 == number).tolist()
        used = None if posed.used is None else posed.used[:, views]
        return replace(
            problem,
            y=problem.y[..., views, :],
            operator=job.operator_of(
                replace(posed, geometry=geometry.with_views(views), used=used)
            ),
            variance=None if problem.variance is None else problem.variance[..., views, :],
        )

    def change(posing: Callable[[int, int], Problem], count: int) -> Tensor:
        squares = torch.zeros_like(pilot)
        for number in range(count):
            run = job.runs + 1 + number
            again = solver(posing(number, run), job.prior, Noise(job.seed, run, keys))
            squares += (again - pilot) ** 2
        return squares / count

    found = pilot, change(rescanned, rescans), change(halved, 2)
    return Trials(*(problem.slices(each).cpu().numpy() for each in found))


def pilot_variance(found: Trials) -> np.ndarray:
    """The rescans say where errors lie, but miss what the pilot has lost already.

    What it gained over half of the views stands for that, and with them sets each slice's scale.
    """

    def level(values: np.ndarray, pixels: float) -> np.ndarray:
        return np.log(_smoothed(values, pixels) + LEAST_VARIANCE)

    def detail(values: np.ndarray) -> np.ndarray:
        return level(values, FINE_PIXELS) - level(values, COARSE_PIXELS)

    pilot, rescanned, halved = found
    edges = sum(ndimage.correlate1d(pilot, [-0.5, 0, 0.5], axis) ** 2 for axis in (1, 2))
    shape = level(rescanned, COARSE_PIXELS) + RESCAN_POWER * detail(rescanned)
    shape += EDGE_POWER * detail(np.asarray(edges))
    inside = pilot >= pilot.mean(axis=(1, 2), keepdims=True) / 2
    gaps = inside * (level(rescanned + halved, FINE_PIXELS) - shape)
    scale = gaps.sum(axis=(1, 2)) / inside.sum(axis=(1, 2)).clip(min=1)
    return np.exp(shape + scale[:, None, None]).astype(np.float32)


def _smoothed(values: np.ndarray, pixels: float) -> np.ndarray:
    return ndimage.gaussian_filter(values, pixels, axes=(1, 2))
