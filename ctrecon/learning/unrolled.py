"""A denoiser and its schedules, trained on the errors that `mcg` makes with them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctrecon.evaluation.metrics import SCORED_HU
from ctrecon.learning.data.scanned import draw_scan
from ctrecon.learning.losses import denoising_loss
from ctrecon.learning.recipe import Recipe
from ctrecon.operators.backends import radon
from ctrecon.priors.denoiser import Denoiser, LearnedSteps
from ctrecon.priors.prior import Card
from ctrecon.priors.sliced import SliceBySlice
from ctrecon.solvers.methods.mcg import estimates
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.schedule import (
    McgSettings,
    Rule,
    Schedule,
    difficulty,
    rule_for,
    scaled,
    stretched,
)
from ctrecon.units import AIR_HU, HU_PER_UNIT, WINDOWS_HU
from ctrecon.volumes.neighbours import neighbours_of

# Sigma and the spread are learned as logarithms.
POSITIVE_COLUMNS = (0, 4)
# No scan is rewarded for errors below this, in solver units: 2 HU.
LEAST_ERROR = 1e-3
POSES = 72


class Unrolled(nn.Module):
    """Its call is one sample's loss. All presets' steps are one parameter, so each is used."""

    def __init__(self, denoiser: nn.Module, card: Card, recipe: Recipe, start: Card | None) -> None:
        super().__init__()
        assert recipe.solver is not None
        self.denoiser, self.card, self.options = denoiser, card, recipe.solver
        self.weighting = recipe.noise.weighting
        known = start.schedules.values() if start else ()
        counts = self.options.steps.values()
        table = np.vstack([stretched(known, n) if known else Rule(n).table() for n in counts])
        table[:, POSITIVE_COLUMNS] = np.log(table[:, POSITIVE_COLUMNS])
        self.schedules = nn.Parameter(torch.tensor(table, dtype=torch.float32))
        self._kept = start.schedules if start and self.options.links_only else {}
        if self.options.links_only:  # so that single slices come out as they did
            self.requires_grad_(False)
            denoiser.get_submodule("links").requires_grad_(True)

    def _tables(self) -> dict[str, Tensor]:
        columns = enumerate(self.schedules.unbind(1))
        table = torch.stack([c.exp() if n in POSITIVE_COLUMNS else c for n, c in columns], dim=1)
        steps = self.options.steps
        return dict(zip(steps, table.split(list(steps.values())), strict=True))

    def learned(self) -> dict[str, LearnedSteps]:
        own = {name: tuple(map(tuple, rows.tolist())) for name, rows in self._tables().items()}
        return own | self._kept

    def forward(self, preset: Tensor, *sample: Tensor) -> Tensor:
        image, y, variance, heights_mm, seed, pixel_mm, *noisy_patch = sample
        scan = draw_scan(int(seed), image.shape[-1], float(pixel_mm), self.options)
        geometry = scan.geometry.of_slices(range(image.shape[1]))
        operator = radon(scan.grid, geometry, backend="torch", device=y.device)
        neighbours = y.new_tensor(neighbours_of(heights_mm[0].cpu().numpy(), scan.grid, geometry))
        problem = Problem(y, operator, variance if variance.numel() else None)
        rows = list(self._tables().values())[int(preset)]
        # The network alone may work in bf16: projections need all of float32.
        cast = partial(torch.autocast, y.device.type, torch.bfloat16)
        as_asked = partial(cast, enabled=torch.is_autocast_enabled(y.device.type))
        network = _Learning(self.denoiser, self.card, as_asked)
        prior = SliceBySlice(network, int(seed) % POSES, neighbours)
        with cast(enabled=False):
            steps, cg_steps = scaled(rows, difficulty(problem)), rule_for(operator).cg_steps
            schedule = Schedule(steps, cg_steps, hints=prior.takes_hints)
            noise = Noise(int(seed), 0, range(image.shape[1]))
            found = estimates(problem, prior, schedule, McgSettings(), noise)
            *earlier, last = (self._log_error(x, image) for x in found)
        loss = last + self.options.earlier_weight * sum(earlier)
        if self.options.links_only:
            return loss
        clean, sigma, unit_noise = noisy_patch
        plain = denoising_loss(self.denoiser, clean, sigma, unit_noise, self.weighting)
        return loss + self.options.denoising_weight * plain

    def _log_error(self, x: Tensor, image: Tensor) -> Tensor:
        """The logarithm evens out easy and hard slices."""
        highest = (SCORED_HU[1] - AIR_HU) / HU_PER_UNIT
        error = torch.where(image > highest, (x - highest).clamp(max=0), x - image)
        low, high = ((hu - AIR_HU) / HU_PER_UNIT for hu in WINDOWS_HU["soft tissue"])
        weight = 1 + self.options.soft_tissue_weight * ((image > low) & (image < high))
        return ((weight * error**2).mean(dim=(-2, -1)) / LEAST_ERROR**2 + 1).log().mean()


class _Learning(Denoiser):
    """As `Prior` adapts a network, but with gradients for its weights and for sigma."""

    def __init__(
        self, network: nn.Module, card: Card, precision: Callable[[], AbstractContextManager[Any]]
    ) -> None:
        self.network, self.precision, self.orientations = network, precision, card.orientations
        self.unit, self.origin = card.unit_and_origin()
        self.takes_hints, self.links_slices = "hints" in card.network, "links" in card.network

    def __call__(self, x: Tensor, sigma: Any, *neighbours: Tensor) -> Tensor:
        images = x.reshape(len(x), -1, *x.shape[-2:]) / self.unit
        images[:, 0] -= self.origin / self.unit
        with self.precision():
            denoised = self.network(images, (sigma / self.unit).flatten(), *neighbours)
        return denoised[:, 0].float() * self.unit + self.origin

    def with_neighbours(self, x: Tensor, sigma: Any, neighbours: Tensor) -> Tensor:
        return self(x, sigma, neighbours)
