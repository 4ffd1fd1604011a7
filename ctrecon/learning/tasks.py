"""What differs between training a prior, alone or through the solver, and a supervised baseline."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctrecon.io.models.dataset import Split
from ctrecon.learning.adversarial import Contest
from ctrecon.learning.data.samples import NoisySamples, Samples, WholeSlices
from ctrecon.learning.data.scanned import ScannedSamples
from ctrecon.learning.losses import denoising_loss
from ctrecon.learning.recipe import Recipe
from ctrecon.learning.unrolled import Unrolled
from ctrecon.learning.validation import Trial, inpainting_trial, reconstruction_trial
from ctrecon.priors.networks import build_network, seeded
from ctrecon.priors.prior import Card, Prior, write_prior
from ctrecon.solvers.supervised.trained import (
    BaselineCard,
    Trained,
    baseline_shape,
    build_baseline,
    write_baseline,
)
from ctrecon.solvers.table import Solver


@dataclass(frozen=True)
class Task(ABC):
    """`origin` describes the weights that training starts from."""

    recipe: Recipe
    data: Split
    origin: Card | None = None

    @abstractmethod
    def network(self) -> nn.Module:
        """Freshly initialised."""

    def trainee(self, network: nn.Module) -> nn.Module:
        """All that is trained, around a fresh network or one from --init."""
        return network

    @abstractmethod
    def samples(self) -> Samples: ...

    @abstractmethod
    def loss(self, network: nn.Module, batch: list[Tensor], last_stage: bool) -> Tensor: ...

    @abstractmethod
    def export(self, path: Path, network: nn.Module, provenance: dict[str, Any]) -> None: ...

    @abstractmethod
    def trial(self, network: nn.Module, device: torch.device) -> Trial:
        """How to judge the network on a held-out image."""


class Denoising(Task):
    def network(self) -> nn.Module:
        return build_network(self.recipe.network, seed=self.recipe.seed)

    def samples(self) -> Samples:
        return NoisySamples(self.data, self.recipe)

    def loss(self, network: nn.Module, batch: list[Tensor], last_stage: bool) -> Tensor:
        clean, sigma, noise = batch
        return denoising_loss(network, clean, sigma, noise, self.recipe.noise.weighting)

    def export(self, path: Path, network: nn.Module, provenance: dict[str, Any]) -> None:
        write_prior(path, network, self.card(provenance))

    def trial(self, network: nn.Module, device: torch.device) -> Trial:
        settings = self.recipe.validation
        prior = Prior(network, self.card({}), device)
        if self.data.channels > 1:
            return inpainting_trial(prior, settings.steps, settings.size, device)
        solver = Solver.choose("mcg", settings={"steps": settings.steps})
        return reconstruction_trial(solver, prior, settings.views, settings.size, device)

    def card(self, provenance: dict[str, Any]) -> Card:
        recipe, table = self.recipe, self.data.table
        native = np.sqrt(table["row_spacing_mm"] * table["column_spacing_mm"])
        sizes = [float(native.min()), float(native.max())]
        if resized := recipe.data.pixel_size_mm:
            sizes = [*resized, *sizes] if recipe.data.native_share else list(resized)
        if self.origin:
            sizes += self.origin.pixel_size_mm or ()
        return Card(
            network=recipe.network,
            hu_range=recipe.data.hu_range,
            sigma_range=(recipe.noise.sigma_min, recipe.noise.sigma_max),
            pixel_size_mm=(min(sizes), max(sizes)) if self.data.channels == 1 else None,
            orientations=(2 if recipe.data.upright else 8) if recipe.data.mirror else 1,
            **provenance,
        )


class ThroughSolver(Denoising):
    def trainee(self, network: nn.Module) -> nn.Module:
        return Unrolled(network, self.card({}), self.recipe, self.origin)

    def samples(self) -> Samples:
        return ScannedSamples(self.data, self.recipe)

    def loss(self, network: nn.Module, batch: list[Tensor], last_stage: bool) -> Tensor:
        return network(*batch)

    def export(self, path: Path, network: nn.Module, provenance: dict[str, Any]) -> None:
        assert isinstance(network, Unrolled)
        sees_equal_views = network.options.interleave_share < 1
        learned = {"schedules": network.learned(), "links_equal_views": sees_equal_views}
        write_prior(path, network.denoiser, self.card(provenance | learned))

    def trial(self, network: nn.Module, device: torch.device) -> Trial:
        assert isinstance(network, Unrolled)
        settings, schedules = self.recipe.validation, network.learned()
        prior = Prior(network.denoiser, self.card({"schedules": schedules}), device)
        solver = Solver.choose(
            "mcg", "default" if "default" in schedules else next(iter(schedules))
        )
        return reconstruction_trial(solver, prior, settings.views, settings.size, device)


class Supervised(Task):
    def network(self) -> nn.Module:
        assert self.recipe.gan is not None
        baseline = build_baseline(self.recipe.network, seed=self.recipe.seed)
        with seeded(self.recipe.seed + 1):
            return Contest(baseline, self.recipe.gan)

    def samples(self) -> Samples:
        return WholeSlices(self.data, self.recipe)

    def loss(self, network: nn.Module, batch: list[Tensor], last_stage: bool) -> Tensor:
        return network(*batch, refining=last_stage and self.recipe.last_stage_start > 0)

    def export(self, path: Path, network: nn.Module, provenance: dict[str, Any]) -> None:
        assert isinstance(network, Contest)
        card = BaselineCard(network=self.recipe.network, **provenance)
        write_baseline(path, network.baseline, card)

    def trial(self, network: nn.Module, device: torch.device) -> Trial:
        assert isinstance(network, Contest)
        values, shape = self.recipe.network, baseline_shape(self.recipe.network)
        trained = Trained(network.baseline, BaselineCard(network=values), device)
        solver = Solver.choose(values["kind"]).with_network(trained)
        return reconstruction_trial(solver, None, shape.views, shape.size, device)
