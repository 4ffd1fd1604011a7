"""Samples for training through the solver: each slice with a scan of its own."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ctrecon.geometry import FanBeam, ImageGrid, ScanGeometry, covering_geometry
from ctrecon.io.models.dataset import Split
from ctrecon.learning.data.lesions import with_lesions
from ctrecon.learning.data.samples import BATCH_STREAM, NoisySamples, Sample, padded
from ctrecon.learning.recipe import Recipe, Solving
from ctrecon.series import Series, Stack, axial_planes
from ctrecon.simulation.projection import simulate_scan
from ctrecon.solvers.table import Solver
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of

VIEWS_LOG_DEVIATION = 0.6
# Of the image's diagonal, as in clinical scanners and in benches with a narrow fan.
SOURCE_DISTANCES = (1.0, 3.0)
SHORT_ARCS_DEG = {"parallel": (110, 175), "fan": (140, 260)}
LARGEST_SHIFT_SHARE = 1 / 32
WHOLE_ZOOMS = (1.0, 1.15)


class Drawn(NamedTuple):
    """All that follows from a scan's seed, so that the loader need only pass that on."""

    grid: ImageGrid
    geometry: ScanGeometry
    ideal: bool
    photons: float


def draw_scan(seed: int, size: int, pixel_mm: float, options: Solving) -> Drawn:
    random, grid = np.random.default_rng(seed), ImageGrid(size, size, pixel_mm, pixel_mm)
    fan, arc_deg = None, 180.0
    if random.random() < options.fan_share:
        distance = grid.diagonal_mm * random.uniform(*SOURCE_DISTANCES)
        fan, arc_deg = FanBeam(distance, distance), 360.0
    if random.random() < options.short_arc_share:
        arc_deg = random.uniform(*SHORT_ARCS_DEG["fan" if fan else "parallel"])
    views = np.clip(options.usual_views * random.lognormal(0, VIEWS_LOG_DEVIATION), *options.views)
    if options.any_views_share and random.random() < options.any_views_share:
        views = math.exp(random.uniform(*np.log(options.views)))
    # A smaller patch is as sparsely seen by fewer views.
    views = max(2, round(views * size / options.size))
    first = random.uniform(0, math.tau) * (random.random() < 0.5)
    angles = tuple(first + math.radians(arc_deg) * np.arange(views) / views)
    ideal = random.random() < options.ideal_share
    photons = math.inf if ideal else math.exp(random.uniform(*np.log(options.photons)))
    return Drawn(grid, covering_geometry(grid, angles, fan), ideal, photons)


class ScannedSamples(NoisySamples):
    """(preset, image, data, their variance, scan's seed, pixel size), and a noisy patch.

    The rays are simulated and prepared as `reconstruct` does it. Exact data have no variance.
    """

    def __init__(self, split: Split, recipe: Recipe) -> None:
        super().__init__(split, recipe)
        assert recipe.solver is not None
        self.options = recipe.solver

    def __getitem__(self, index: int) -> Sample:
        """Presets share the time evenly. A batch has one, so no rank waits for a longer one."""
        random = np.random.default_rng([self.seed, BATCH_STREAM, index // self.recipe.batch])
        chances = 1 / np.array(list(self.options.steps.values()))
        preset = random.choice(len(chances), p=chances / chances.sum())
        return np.array(preset), *super().__getitem__(index)

    def draw(self, chosen: int, random: np.random.Generator) -> Sample:
        hu, native_mm = self.split.image(chosen), self.split.grid(chosen).pixel_size_mm
        if random.random() < self.options.whole_share:
            hu, size = self._whole(hu, random), self.options.size
        else:
            size = self.data.patch or self.options.size
            hu = self.square(hu, size, native_mm, random)
        hu = self.mirrored(hu, random).astype(np.float32)
        if self.data.lesions_per_dm2:
            hu = with_lesions(hu, native_mm, self.data.lesions_per_dm2, random)
        seed, pixel_mm = int(random.integers(2**62)), native_mm * len(hu) / size
        grid, geometry, ideal, photons = draw_scan(seed, size, pixel_mm, self.options)
        source = ImageGrid(len(hu), len(hu), native_mm, native_mm)
        series = Series(Stack.of(hu), source, axial_planes(1, 1))
        scan = simulate_scan(series, grid, geometry, ideal=ideal, photons=photons, seed=seed)
        job = TileSolver(scan, Solver.choose("mcg"), None, torch.device("cpu"))
        posed = job.posed(tiles_of(job.scan)[0])
        variance = np.empty(0, np.float32) if posed.variance is None else posed.variance[0]
        image = (series.reference(grid).images[0] - AIR_HU) / HU_PER_UNIT
        facts = np.array(seed), np.array(pixel_mm)
        return image, posed.y[0], variance, *facts, *super().draw(chosen, random)

    @staticmethod
    def _whole(hu: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Shifted, and half of the time with a little more air around it."""
        zoom = random.uniform(*WHOLE_ZOOMS) if random.random() < 0.5 else 1
        side = round(max(hu.shape) * zoom)
        reach = round(side * LARGEST_SHIFT_SHARE)
        top, left = random.integers(2 * reach + 1, size=2)
        return padded(hu, side + 2 * reach)[top : top + side, left : left + side]
