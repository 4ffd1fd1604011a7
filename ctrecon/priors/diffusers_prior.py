"""A diffusers model, VP or VE, as a prior."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.io.models.diffusers_model import read_diffusers
from ctrecon.priors.layers import pad_to_multiple
from ctrecon.priors.prior import Card, Prior
from ctrecon.priors.vp import VpProcess
from ctrecon.units import PHOTO_RANGE

VE_SCHEDULER = "ScoreSdeVeScheduler"
FIXED_SHARES = {"fixed_small": 0, "fixed_small_log": 0, "fixed_large": 1, "fixed_large_log": 1}


class DiffusersPrior(Prior):
    """A VE model gives the score on 0 to 1; a VP model its scheduler's prediction on -1 to 1."""

    # Noise predictions are multiplied by sigmas in the hundreds, and so would their rounding be.
    allows_bf16 = False

    def __init__(
        self, source: Path, hu_range: tuple[float, float] | None, device: torch.device
    ) -> None:
        network: Any
        network, scheduler = read_diffusers(source)
        shape = network.config
        if shape.in_channels == 1 and hu_range is None:
            raise InputError(
                f"{source} has one channel; give the HU of its black and white, "
                "as --prior-range LOW HIGH"
            )
        conditional = shape.num_class_embeds or shape.class_embed_type
        if conditional or shape.out_channels not in (shape.in_channels, 2 * shape.in_channels):
            raise InputError(f"{source} is a conditional model; use an unconditional one")
        self.stride = 2 ** (len(shape.block_out_channels) - 1)
        self.whole_times = shape.time_embedding_type == "learned"
        if scheduler.get("_class_name") == VE_SCHEDULER:
            self.ddpm = None
            sigmas = scheduler["sigma_min"], scheduler["sigma_max"]
        else:
            self.ddpm = _ddpm(scheduler, source, shape.out_channels > shape.in_channels)
            self.betas = self.ddpm.betas.double().numpy().clip(max=0.999)
            self.levels = VpProcess.of_betas(self.betas, 0, 1, math.inf).sigmas
            sigmas = self.levels[0] / 2, self.levels[-1] / 2
        values = {
            "network": {"kind": "diffusers", "channels": shape.in_channels},
            "hu_range": hu_range or PHOTO_RANGE,
            "sigma_range": sigmas,
        }
        super().__init__(network, Card.parse(values, str(source)), device)
        self.tile = int(np.max(shape.sample_size or self.tile))

    @property
    def vp(self) -> VpProcess:
        if self.ddpm is None:
            return super().vp
        return VpProcess.of_betas(self.betas, self.origin + self.unit / 2, self.unit / 2, math.inf)

    def predict(self, images: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        if self.ddpm is None:
            return images + sigma**2 * self._output(images, sigma), 0.0
        settings, level = self.ddpm.config, 2 * sigma
        x, stretch = 2 * images - 1, math.hypot(1, level)
        time = float(np.interp(math.log(level), np.log(self.levels), range(len(self.levels))))
        output = self._output(x / stretch, round(time) if self.whole_times else time)
        output, variance = output[:, : x.shape[1]], output[:, x.shape[1] :]
        denoised = output
        if settings.prediction_type == "epsilon":
            denoised = x - level * output
        elif settings.prediction_type == "v_prediction":
            denoised = x / stretch**2 - level / stretch * output
        if settings.clip_sample:
            denoised = denoised.clamp(-settings.clip_sample_range, settings.clip_sample_range)
        share = FIXED_SHARES.get(settings.variance_type, (variance.detach() + 1) / 2)
        return (denoised + 1) / 2, share

    def _output(self, x: Tensor, time: float) -> Tensor:
        times = torch.full((len(x),), time, device=x.device)
        output = self.network(pad_to_multiple(x, self.stride), times).sample
        return output[..., : x.shape[-2], : x.shape[-1]]


def _ddpm(settings: dict[str, Any], source: Path, has_variance: bool) -> Any:
    from diffusers import DDPMScheduler

    if not {"beta_schedule", "trained_betas"} & settings.keys():
        raise InputError(
            f"{source} uses {settings.get('_class_name')}; "
            f"only {VE_SCHEDULER} and schedulers with a beta schedule are known"
        )
    ddpm = DDPMScheduler.from_config(settings)
    variance, prediction = ddpm.config.variance_type, ddpm.config.prediction_type
    if variance not in FIXED_SHARES and not (variance == "learned_range" and has_variance):
        raise InputError(f"{source} has variance_type {variance}; use learned_range or a fixed one")
    if prediction not in ("epsilon", "sample", "v_prediction"):
        raise InputError(f"{source} has the unknown prediction_type {prediction}")
    return ddpm
