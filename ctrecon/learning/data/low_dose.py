"""Patches of three slices with the noise of a low dose, each from a scanner of its own."""

import math

import numpy as np
import torch
from torch.nn import functional

from ctrecon.grids import ImageGrid
from ctrecon.io.models.dataset import Split
from ctrecon.learning.data.lesions import with_lesions
from ctrecon.learning.data.samples import BODY_SEARCH_STRIDE, Sample, Samples, padded
from ctrecon.learning.recipe import Recipe
from ctrecon.simulation.texture import (
    Spectrum,
    back_projected,
    filtered,
    frequencies,
    kernel_spectrum,
    own_spectrum,
    ray_depths,
    rays_through,
)
from ctrecon.support.seeds import log_uniform
from ctrecon.units import AIR_HU, HU_PER_UNIT

LOWEST_HU, TISSUE_HU, LUNG_HU = -1024, -300, -950
TISSUE_SHARE = 0.6
# A slice is enlarged by up to this, which gives coarse ones the pixels of a scanner's own.
USUAL_PIXEL_MM, LARGEST_ZOOM, ZOOMED_SHARE = 0.6, 2.2, 0.6
# What is measured as a slice's own noise holds some anatomy, which the target must keep.
# This share of it is taken for noise, at these sizes of pixel.
OWN_MM, OWN_SHARE = (0.9, 1.3), (0.9, 0.55)
# Lesions are made smaller and sharper by up to this, or the network would blur faint edges.
LARGEST_SHRINK = 2.8
ALONE_SHARE, END_SHARE, THIN_SHARE, SAME_KERNEL_SHARE = 0.05, 0.1, 0.3, 0.15


class LowDoseSamples(Samples):
    """(three noisy slices, the middle one's target, the noise's deviation, a factor for sigma).

    The slices have noise of their own, which a network must not learn to keep. Where it has k times
    the power of the added noise, k times the added noise is the best guess at it. So the slice less
    that much of the added noise has the clean image as its mean, given the noisy one.
    """

    def __init__(self, split: Split, recipe: Recipe) -> None:
        super().__init__(split, recipe)
        assert recipe.low_dose and recipe.data.patch
        self.options, self.size = recipe.low_dose, recipe.data.patch
        self._own: dict[int, np.ndarray] = {}

    def draw(self, chosen: int, random: np.random.Generator) -> Sample:
        hu, grid = self.split.image(chosen), self.split.grid(chosen)
        largest = np.clip(grid.pixel_size_mm / USUAL_PIXEL_MM, 1, LARGEST_ZOOM)
        zoom = largest ** random.random() if random.random() < ZOOMED_SHARE else 1
        side = round(self.size / zoom)
        zoom, pixel_mm = self.size / side, grid.pixel_size_mm * side / self.size
        before, after = self._neighbours(chosen, random)
        indices = np.array([before, chosen, after])
        stack = padded(
            np.stack([hu if i == chosen else self.split.image(i) for i in indices]), side
        )
        top, left = self._corner(stack[1], side, random)
        source = self._varied(stack[:, top : top + side, left : left + side], pixel_mm, random)

        down, across = np.array([top, left]) + (side - np.array(stack.shape[1:])) / 2
        middle_mm = across * grid.column_spacing_mm, -down * grid.row_spacing_mm
        white = self._white(hu, grid, middle_mm, pixel_mm, random)
        at = frequencies(white.shape)
        share = float(np.interp(grid.pixel_size_mm, OWN_MM, OWN_SHARE))
        own = share * zoom**2 * self._own_spectrum(chosen, hu)(zoom * at)
        added = random.uniform(1, 3) * own + 1e-3
        if random.random() > SAME_KERNEL_SHARE:
            added += log_uniform(self.options.noise_hu, random) ** 2 * self._kernel(random)(at)
        noisy = (source + filtered(white, np.sqrt(added))).round()
        noisy = noisy.clip(LOWEST_HU) if random.random() < 0.8 else noisy
        noisy[indices == chosen] = noisy[1]
        target = source[1] - filtered(white[1], own / np.sqrt(added))
        images = (np.concatenate([noisy, target[None]]) - AIR_HU) / HU_PER_UNIT
        images = self.mirrored(images, random)
        if not self.data.upright and random.random() < 0.5:
            images = images.swapaxes(-1, -2)
        images = np.ascontiguousarray(images, np.float32)
        deviation = math.sqrt((own + added).mean() + 1) / HU_PER_UNIT
        factor = math.exp(random.normal(0, 0.25))
        return images[:3], images[3], np.float32(deviation), np.float32(factor)

    def _neighbours(self, chosen: int, random: np.random.Generator) -> list[int]:
        """One on each side, as far away as a thicker scan's may be; or else the slice itself."""
        split, step = self.split, 1 + int(random.random() < 0.3)

        def is_near(index: int) -> bool:
            if not 0 <= index < len(split) or split.patients[index] != split.patients[chosen]:
                return False
            gap_mm = abs(split.heights_mm[index] - split.heights_mm[chosen])
            return split.grid(index) == split.grid(chosen) and 0 < gap_mm <= reach_mm

        reach_mm = self.options.neighbours_mm * (random.random() > ALONE_SHARE)
        found = [i if is_near(i) else chosen for i in (chosen - step, chosen + step)]
        if random.random() < END_SHARE:
            found[0] = chosen
        return random.permutation(found).tolist()

    def _corner(self, hu: np.ndarray, side: int, random: np.random.Generator) -> np.ndarray:
        least = TISSUE_HU if random.random() < TISSUE_SHARE else LUNG_HU
        body = np.argwhere(hu[::BODY_SEARCH_STRIDE, ::BODY_SEARCH_STRIDE] > least)
        centre = random.integers(hu.shape)
        if len(body) and random.random() < self.data.body_share:
            centre = BODY_SEARCH_STRIDE * body[random.integers(len(body))]
            centre += random.integers(BODY_SEARCH_STRIDE, size=2)
        return np.clip(centre - side // 2, 0, np.array(hu.shape) - side)

    def _varied(
        self, stack: np.ndarray, pixel_mm: float, random: np.random.Generator
    ) -> np.ndarray:
        """At the patch's size, with made-up lesions, and at times with thinner slices."""
        given = torch.from_numpy(stack.astype(np.float32))[None]
        stack = functional.interpolate(given, self.size, mode="bicubic")[0].numpy()
        if per_dm2 := self.data.lesions_per_dm2:
            shrink = LARGEST_SHRINK ** random.random()
            change = with_lesions(stack[1], shrink * pixel_mm, per_dm2 / shrink, random) - stack[1]
            before, after = random.uniform(0, 1.3, 2).clip(max=1)
            stack += np.array([before, 1, after], np.float32)[:, None, None] * change
        if random.random() < THIN_SHARE:
            stack = stack[1] + np.float32(random.uniform(0.3, 1)) * (stack - stack[1])
        return stack

    def _white(
        self,
        hu: np.ndarray,
        grid: ImageGrid,
        middle_mm: tuple[float, float],
        pixel_mm: float,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Three slices of unit variance, with the streaks that this part of the patient gives."""
        part = ImageGrid(self.size, self.size, pixel_mm, pixel_mm)
        rays = rays_through(part, round(random.uniform(1.2, 2) * self.size))
        lines, bow_tie = ray_depths(hu, grid, rays, middle_mm)
        # Electronic noise raises the power of the attenuation, and a scanner's filters lower it.
        depth = random.uniform(0.4, 1.4) * lines + random.uniform(0, 3) * bow_tie
        depth -= random.uniform(0, 0.6) * depth.mean(axis=1, keepdims=True)  # current modulation
        before, middle, after = random.standard_normal((3, *rays.shape), np.float32)
        shared = max(0, self.options.slice_correlation * random.uniform(-0.3, 1))
        sides = [shared * middle + math.sqrt(1 - shared**2) * own for own in (before, after)]
        noise = np.exp((depth - depth.max()) / 2) * np.stack([sides[0], middle, sides[1]])
        white = back_projected(noise.astype(np.float32), rays, part)
        return white / white.std()

    def _kernel(self, random: np.random.Generator) -> Spectrum:
        width, order = log_uniform(self.options.kernel_width, random), random.uniform(1.6, 4)
        boost, slope = max(0, random.uniform(-2, 2)), random.uniform(0.4, 1.2)
        return kernel_spectrum(width, order, boost, slope)

    def _own_spectrum(self, chosen: int, hu: np.ndarray) -> Spectrum:
        at = np.linspace(0, 0.75, 49)
        if chosen not in self._own:
            self._own[chosen] = own_spectrum(hu, self.split.grid(chosen).pixel_size_mm)(at)
        return lambda frequency: np.interp(frequency, at, self._own[chosen], right=0)
