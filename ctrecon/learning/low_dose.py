"""Training a network to take the noise out of low-dose images."""

import numpy as np
import torch
from torch import Tensor, nn

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import window_psnr_db
from ctrecon.io.models.dataset import Split
from ctrecon.learning.data.low_dose import LowDoseSamples
from ctrecon.learning.data.samples import Samples
from ctrecon.learning.recipe import Data, Noise, Recipe
from ctrecon.learning.tasks import Denoising
from ctrecon.learning.validation import Outcome, Trial
from ctrecon.priors.noise_hints import network_input
from ctrecon.priors.prior import Prior
from ctrecon.series import Series, Stack, axial_planes
from ctrecon.simulation.dose import at_lower_dose
from ctrecon.solvers.table import DENOISERS, Solver
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.images import denoised

# Errors count for less outside this range, and less than their square beyond so many deviations.
WATCHED_HU, OTHER_WEIGHT, HUBER_DEVIATIONS = (-250, 350), 0.4, 2.0


def check_low_dose(recipe: Recipe, data: Split, source: str) -> None:
    needs = {
        "CT": data.channels == 1,
        "a U-Net": recipe.network["kind"] == "unet",
        "data.patch": recipe.data.patch,
        "the default data.hu_range": recipe.data.hu_range == Data().hu_range,
        "a recipe without [solver]": not recipe.solver,
        "a recipe without [noise]": recipe.noise == Noise(),
        "a recipe without data.pixel_size_mm": not recipe.data.pixel_size_mm,
    }
    for need in (need for need, is_met in needs.items() if not is_met):
        raise InputError(f"{source}: [low_dose] needs {need}")


class LowDoseDenoising(Denoising):
    def trainee(self, network: nn.Module) -> nn.Module:
        """Hints that a solver gave meant something else."""
        if self.origin and self.origin.network.get("hints") is True:
            for weight in network.get_submodule("hint_stem").parameters():
                nn.init.zeros_(weight)
        return network

    def samples(self) -> Samples:
        return LowDoseSamples(self.data, self.recipe)

    def loss(self, network: nn.Module, batch: list[Tensor], last_stage: bool) -> Tensor:
        slices, target, deviation, factor = batch
        x, sides = slices[:, 1], slices[:, ::2].transpose(0, 1)
        with torch.autocast(x.device.type, enabled=False):
            # A whole slice's sigma is not that of each of its patches.
            given, sigma = network_input(x, sides, factor[:, None, None])
        found = network(given, sigma.flatten())[:, 0]
        scale = deviation[:, None, None]
        error = nn.functional.huber_loss(
            found / scale, target / scale, reduction="none", delta=HUBER_DEVIATIONS
        )
        # By the result and not the target, whose noise would then bias the mean.
        low, high = ((hu - AIR_HU) / HU_PER_UNIT for hu in WATCHED_HU)
        return 2 * (error * torch.where((found > low) & (found < high), 1, OTHER_WEIGHT)).mean()

    def trial(self, network: nn.Module, device: torch.device) -> Trial:
        """At a quarter of a slice's dose, against the slice, in a soft-tissue window."""
        prior, solver = (
            Prior(network, self.card({}), device),
            Solver.choose("unet", among=DENOISERS),
        )

        def denoise(split: Split, index: int) -> Outcome:
            hu, grid = split.image(index).astype(np.float32), split.grid(index)
            noisy = at_lower_dose(hu, grid, 0.25, np.random.default_rng(index))
            series = Series(Stack.of(noisy), grid, axial_planes(1, 1))
            result = np.nan_to_num(denoised(series, solver, prior, device)[0], nan=AIR_HU)
            return Outcome(hu, result, window_psnr_db(result, hu))

        return denoise
