"""Training samples, each a pure function of the recipe's seed and its index in the run.

So the result does not depend on ranks, workers, accumulation or resuming.
"""

import math

import numpy as np
from torch.utils.data import Dataset

from ctrecon.errors import InputError
from ctrecon.io.models.dataset import Split
from ctrecon.learning.data.lesions import with_lesions
from ctrecon.learning.recipe import Recipe
from ctrecon.support.resample import resize
from ctrecon.units import AIR_HU, HU_PER_UNIT

BODY_THRESHOLD_HU = -900
BODY_SEARCH_STRIDE = 8
# Each channel's own change of gain, relative to that which all share.
COLOUR_CAST = 0.4
ORDER_STREAM, SAMPLE_STREAM, BATCH_STREAM = 0, 1, 2

Sample = tuple[np.ndarray | np.float32, ...]


class Samples(Dataset[Sample]):
    """An endless sequence that visits the slices in a new order each epoch."""

    def __init__(self, split: Split, recipe: Recipe) -> None:
        self.split, self.recipe, self.seed = split, recipe, recipe.seed
        self.data = data = recipe.data
        _, patient, counts = np.unique(split.patients, return_inverse=True, return_counts=True)
        repeats = ((counts.max() / counts[patient]) ** data.patient_balance).round().astype(int)
        self.pool = np.repeat(np.arange(len(split)), repeats)
        self._epoch, self._order = -1, self.pool

    def slice_index(self, index: int) -> int:
        epoch, place = divmod(index, len(self.pool))
        if epoch != self._epoch:
            random = np.random.default_rng([self.seed, ORDER_STREAM, epoch])
            self._epoch, self._order = epoch, random.permutation(self.pool)
        return int(self._order[place])

    def __getitem__(self, index: int) -> Sample:
        random = np.random.default_rng([self.seed, SAMPLE_STREAM, index])
        return self.draw(self.slice_index(index), random)

    def draw(self, chosen: int, random: np.random.Generator) -> Sample:
        raise NotImplementedError

    def mirrored(self, hu: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return hu[..., ::-1] if self.data.mirror and random.random() < 0.5 else hu


class WholeSlices(Samples):
    """(clean image in the solvers' units, where to crop its sinogram)."""

    def draw(self, chosen: int, random: np.random.Generator) -> Sample:
        hu, size = self.split.image(chosen), self.recipe.network["size"]
        hu = self.mirrored(resize(padded(hu, max(hu.shape)), (size, size)), random)
        return (hu[None] - AIR_HU) / HU_PER_UNIT, random.random(2)


class NoisySamples(Samples):
    """(clean image, sigma, unit noise)."""

    def __init__(self, split: Split, recipe: Recipe) -> None:
        if recipe.data.patch is None and len(np.unique(split.table[["rows", "columns"]])) > 1:
            raise InputError(
                f"the slices in {split.path} differ in size; "
                "set data.patch, or prepare them with one size"
            )
        super().__init__(split, recipe)
        self.noise = recipe.noise

    def draw(self, chosen: int, random: np.random.Generator) -> Sample:
        hu, pixel_mm = self.split.image(chosen), self.split.grid(chosen).pixel_size_mm
        if size := self.data.patch:
            hu = self.square(hu, size, pixel_mm, random)
            hu, pixel_mm = resize(hu, (size, size)), pixel_mm * hu.shape[-1] / size
        if self.data.lesions_per_dm2:
            hu = with_lesions(hu.astype(np.float32), pixel_mm, self.data.lesions_per_dm2, random)
        hu = self.mirrored(hu, random)
        low, high = self.data.hu_range
        clean: np.ndarray = (hu.reshape(-1, *hu.shape[-2:]).astype(np.float32) - low) / (high - low)
        if deviation := self.data.gain_deviation:
            log_gains = random.normal() + COLOUR_CAST * random.normal(size=(len(clean), 1, 1))
            clean = (clean * np.exp(deviation * log_gains)).clip(0, 1).astype(np.float32)
        return clean, self._sigma(random), random.standard_normal(clean.shape, np.float32)

    def square(
        self, hu: np.ndarray, size: int, native_mm: float, random: np.random.Generator
    ) -> np.ndarray:
        """The part of the slice that becomes a patch of `size` pixels."""
        side = size
        if self.data.pixel_size_mm and random.random() >= self.data.native_share:
            side = max(size, round(size * random.uniform(*self.data.pixel_size_mm) / native_mm))
        hu = padded(hu, side)
        coarse = hu[..., ::BODY_SEARCH_STRIDE, ::BODY_SEARCH_STRIDE]
        body = np.argwhere(coarse > BODY_THRESHOLD_HU)[:, -2:]
        if len(body) and random.random() < self.data.body_share:
            centre = body[random.integers(len(body))] * BODY_SEARCH_STRIDE
            centre = centre + random.integers(BODY_SEARCH_STRIDE, size=2)
        else:
            centre = random.integers(hu.shape[-2:])
        top, left = np.clip(centre - side // 2, 0, np.array(hu.shape[-2:]) - side)
        return hu[..., top : top + side, left : left + side]

    def _sigma(self, random: np.random.Generator) -> np.float32:
        limits = math.log(self.noise.sigma_min), math.log(self.noise.sigma_max)
        if self.noise.distribution == "log-uniform":
            return np.float32(math.exp(random.uniform(*limits)))
        drawn = random.normal(math.log(self.noise.median), self.noise.log_deviation)
        return np.float32(math.exp(np.clip(drawn, *limits)))


def padded(hu: np.ndarray, side: int) -> np.ndarray:
    """With air around it, until neither side is shorter than `side`."""
    if side <= min(hu.shape[-2:]):
        return hu
    margins = [((m := max(0, side - length)) // 2, m - m // 2) for length in hu.shape[-2:]]
    return np.pad(hu, [(0, 0)] * (hu.ndim - 2) + margins, constant_values=AIR_HU)
