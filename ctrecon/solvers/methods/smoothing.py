"""The classical denoisers, slice by slice. Each scales with the noise that it finds in a slice."""

from collections.abc import Callable

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.priors.noise_hints import blurred, noise_map, typical_sigma
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table


class GaussianSettings(Table):
    pixels: PositiveFloat = 0.6


class TvSettings(Table):
    weight: PositiveFloat = 0.27


class NlmSettings(Table):
    weight: PositiveFloat = 0.4
    patch: PositiveInt = 5
    reach: PositiveInt = 6


def gaussian(problem: Problem, settings: GaussianSettings) -> Tensor:
    problem.advance(1)
    return blurred(problem.y.flatten(0, 1), settings.pixels).view_as(problem.y)


def tv(problem: Problem, settings: TvSettings) -> Tensor:
    """Total variation, by Chambolle's algorithm."""
    from skimage.restoration import denoise_tv_chambolle

    return _each(problem, lambda x, sigma: denoise_tv_chambolle(x, settings.weight * sigma, 2e-5))


def nlm(problem: Problem, settings: NlmSettings) -> Tensor:
    """Non-local means (Buades et al. 2005)."""
    from skimage.restoration import denoise_nl_means

    sizes = settings.patch, settings.reach
    return _each(problem, lambda x, sigma: denoise_nl_means(x, *sizes, settings.weight * sigma))


def _each(problem: Problem, denoise: Callable[[np.ndarray, float], np.ndarray]) -> Tensor:
    slices, found = problem.y.flatten(0, 1), []
    for x in slices.split(1):
        sigma = typical_sigma(x, noise_map(x)).item()
        found.append(torch.from_numpy(denoise(x[0].cpu().numpy(), sigma)))
        problem.advance(1 / len(slices))
    return torch.stack(found).to(problem.y).view_as(problem.y)
