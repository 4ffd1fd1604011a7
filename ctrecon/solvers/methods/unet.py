"""Denoising low-dose images with a network that was trained for it."""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.priors.denoiser import Denoiser, Hinted
from ctrecon.priors.noise_hints import blurred, network_input, noise_map
from ctrecon.simulation.texture import is_painted
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table
from ctrecon.units import AIR_HU, HU_PER_UNIT

# Below the first is padding. From the second on is metal, which many scanners cut off at 3071 HU.
LOWEST, METAL = ((hu - AIR_HU) / HU_PER_UNIT for hu in (-1200, 3000))
# No pixel changes by more than so many times the noise around it.
LARGEST_CHANGE = 8.0
# CT's noise has almost no mean over so many pixels, so none is taken from the image.
MEAN_PIXELS = 12.0


class UnetSettings(Table):
    """The result is the mean of so many `passes`, each with the slice turned another way."""

    passes: Annotated[int, Field(ge=1, le=72)] = 1


@torch.no_grad()
def unet(problem: Problem, prior: Denoiser, settings: UnetSettings, _noise: Noise) -> Tensor:
    if not prior.for_low_dose:
        raise InputError(
            "those weights are for reconstruction; leave out --prior, or train them with [low_dose]"
        )
    y = problem.y.flatten(0, 1)
    x = y.clamp(LOWEST, METAL)
    noise = torch.cat([noise_map(each) for each in x.split(1)])
    sides = _neighbours(x.view_as(problem.y), problem.coupling).flatten(1, 2)
    each = map(network_input, x.split(1), sides.split(1, dim=1))
    given, sigma = map(torch.cat, zip(*each, strict=True))
    mean, *hints = given[None].unbind(dim=2)
    denoise = Hinted(prior, *hints)
    removed = torch.zeros_like(x)
    for _ in problem.track(range(settings.passes), lambda: problem.y):
        removed += (x - denoise(mean, sigma[None])[0]) / settings.passes  # type: ignore[arg-type]
    painted = torch.from_numpy(np.stack([*map(is_painted, x.cpu().numpy())])).to(x.device)
    is_open = (x == y) & (x < METAL) & ~painted
    removed = removed.clamp(-LARGEST_CHANGE * noise, LARGEST_CHANGE * noise) * is_open
    for own, where in zip(removed.split(1), is_open.split(1), strict=True):
        own -= blurred(own, MEAN_PIXELS) * where
    return problem.y - removed.view_as(problem.y)


def _neighbours(x: Tensor, coupling: Tensor | None) -> Tensor:
    """The slices before and after each, or itself where it has none."""
    sides = torch.stack([x, x])
    if coupling is not None:
        is_near = coupling[:, None, None] > 0
        sides[0, :, 1:] = torch.where(is_near, x[:, :-1], x[:, 1:])
        sides[1, :, :-1] = torch.where(is_near, x[:, 1:], x[:, :-1])
    return sides
