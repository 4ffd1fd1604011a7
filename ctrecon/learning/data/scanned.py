"""Samples for training through the solver: a few slices or slabs, with a scan of their own."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from ctrecon.errors import InputError
from ctrecon.geometry import FanBeam, ScanGeometry, covering_geometry
from ctrecon.grids import ImageGrid
from ctrecon.io.models.dataset import Split
from ctrecon.learning.data.lesions import with_lesions
from ctrecon.learning.data.phantoms import phantom, with_implants
from ctrecon.learning.data.samples import BATCH_STREAM, NoisySamples, Sample, padded
from ctrecon.learning.data.slabs import slabs_of
from ctrecon.learning.recipe import Recipe, Solving
from ctrecon.series import Plane, Series, Stack
from ctrecon.simulation.projection import simulate_scan
from ctrecon.solvers.table import Solver
from ctrecon.support.resample import resize
from ctrecon.support.seeds import log_uniform
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import Tile

VIEWS_LOG_DEVIATION = 0.6
# Of the image's diagonal, as in clinical scanners and in benches with a narrow fan.
SOURCE_DISTANCES = (1.0, 3.0)
SHORT_ARCS_DEG = {"parallel": (110, 175), "fan": (140, 260)}
LARGEST_SHIFT_SHARE = 1 / 32
WHOLE_ZOOMS = (1.0, 1.15)
INTERLEAVES = 2, 3, 3, 4
# Of slabs that take every other slice, as a coarser series has them.
SKIPPING_SHARE = 0.2
# Between one slab and the next, so that they are no neighbours.
APART_MM = 100.0
# Rays through pixels as large as the result's are blurred, and would teach a network to sharpen.
LEAST_FINENESS = 1.5
# A phantom is drawn with pixels of half the size that is reconstructed.
PHANTOM_PIXEL_MM = (0.35, 0.9)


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
        views = log_uniform(options.views, random)
    # A smaller patch is as sparsely seen by fewer views.
    views = max(2, round(views * size / options.size))
    first = random.uniform(0, math.tau) * (random.random() < 0.5)
    angles = tuple(first + math.radians(arc_deg) * np.arange(views) / views)
    ideal = random.random() < options.ideal_share
    photons = math.inf if ideal else log_uniform(options.photons, random)
    geometry = covering_geometry(grid, angles, fan)
    if options.depth > 1 and random.random() < options.interleave_share:
        geometry = geometry.interleaved(random.choice(INTERLEAVES))
    return Drawn(grid, geometry, ideal, photons)


class ScannedSamples(NoisySamples):
    """(preset, slices, data, their variance, heights, scan's seed, pixel size), and a noisy patch.

    The rays are simulated and prepared as `reconstruct` does it. Exact data have no variance.
    """

    def __init__(self, split: Split, recipe: Recipe) -> None:
        super().__init__(split, recipe)
        assert recipe.solver is not None
        self.options = recipe.solver
        if (depth := self.options.depth) > 1:
            self.slabs = [slabs_of(split, depth, stride) for stride in (1, 2)]
            if not len(self.slabs[0]):
                raise InputError(
                    f"{split.path} has no {depth} neighbouring slices whose places it knows; "
                    "prepare it anew from whole series, or leave out solver.depth"
                )

    def __getitem__(self, index: int) -> Sample:
        """Presets share the time evenly. A batch has one, so no rank waits for a longer one."""
        random = np.random.default_rng([self.seed, BATCH_STREAM, index // self.recipe.batch])
        chances = 1 / np.array(list(self.options.steps.values()))
        preset = random.choice(len(chances), p=chances / chances.sum())
        return np.array(preset), *super().__getitem__(index)

    def draw(self, chosen: int, random: np.random.Generator) -> Sample:
        """All of a sample's slabs are given the first one's pixels, since they share a scan."""
        options = self.options
        is_slab = options.depth > 1 and random.random() < options.slab_share
        is_whole = random.random() < (options.whole_slab_share if is_slab else options.whole_share)
        size = options.size if is_whole else self.data.patch or options.size
        others = random.choice(self.pool, options.slabs - 1)
        parts = [self._slab(each, size, is_slab, is_whole, random) for each in (chosen, *others)]
        side, native_mm = parts[0][0].shape[-1], parts[0][1]
        hu = np.concatenate([resize(part[0], (side, side)) for part in parts])
        gaps = [gap for hu, _, gap_mm in parts for gap in [APART_MM] + [gap_mm] * (len(hu) - 1)]
        heights_mm = np.cumsum(gaps)
        seed, pixel_mm = int(random.integers(2**62)), native_mm * side / size
        grid, geometry, ideal, photons = draw_scan(seed, size, pixel_mm, self.options)
        source, every = ImageGrid(side, side, native_mm, native_mm), range(len(hu))
        series = Series(Stack.of(hu), source, tuple(Plane((0.0, 0.0, z)) for z in heights_mm))
        scan = simulate_scan(series, grid, geometry, ideal=ideal, photons=photons, seed=seed)
        # The trainer makes its projector from the seed, so no views may be joined.
        scan = scan.correcting(binning=1)
        job = TileSolver(scan, Solver.choose("mcg"), None, torch.device("cpu"))
        posed = job.posed(Tile(every, every, range(geometry.views)))
        variance = np.empty(0, np.float32) if posed.variance is None else posed.variance
        images = (np.asarray(series.reference(grid).images) - AIR_HU) / HU_PER_UNIT
        facts = heights_mm, np.array(seed), np.array(pixel_mm)
        return images, posed.y, variance, *facts, *super().draw(chosen, random)

    def _slab(
        self, chosen: int, size: int, is_slab: bool, is_whole: bool, random: np.random.Generator
    ) -> tuple[np.ndarray, float, float]:
        """HU of (slices, rows, columns), and the sizes of its pixels and its gaps."""
        indices, gap_mm = [chosen], math.inf
        if is_slab:
            slabs = self.slabs[bool(len(self.slabs[1])) and random.random() < SKIPPING_SHARE]
            indices = random.choice(slabs).tolist()
            gap_mm = float(np.ptp(self.split.heights_mm[indices[:2]]))
        if random.random() < self.options.phantom_share:
            return (
                phantom(len(indices), 2 * size, random),
                random.uniform(*PHANTOM_PIXEL_MM),
                gap_mm,
            )
        hu = np.stack([self.split.image(index) for index in indices])
        native_mm = self.split.grid(indices[0]).pixel_size_mm
        hu = self._whole(hu, random) if is_whole else self.square(hu, size, native_mm, random)
        hu = self.mirrored(hu, random).astype(np.float32)
        if hu.shape[-1] < LEAST_FINENESS * size:
            hu, native_mm = _finer(hu), native_mm / 2
        if self.data.lesions_per_dm2:
            hu = with_lesions(hu, native_mm, self.data.lesions_per_dm2, random, gap_mm)
        if random.random() < self.options.metal_share:
            hu = with_implants(hu, native_mm, random)
        return hu, native_mm, gap_mm

    @staticmethod
    def _whole(hu: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Shifted, and half of the time with a little more air around it."""
        zoom = random.uniform(*WHOLE_ZOOMS) if random.random() < 0.5 else 1
        side = round(max(hu.shape[-2:]) * zoom)
        reach = round(side * LARGEST_SHIFT_SHARE)
        top, left = random.integers(2 * reach + 1, size=2)
        return padded(hu, side + 2 * reach)[..., top : top + side, left : left + side]


def _finer(hu: np.ndarray) -> np.ndarray:
    """A smooth image of half-size pixels, whose means are all but those of `hu`."""
    coarse, fine = torch.tensor(hu)[None], torch.zeros(1, len(hu), *(2 * n for n in hu.shape[1:]))
    for _ in range(3):
        missing = coarse - functional.avg_pool2d(fine, 2)
        fine += functional.interpolate(missing, scale_factor=2, mode="bicubic")
    return fine[0].numpy()
