"""The one interface between networks and solvers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType

import torch
from pydantic import PositiveFloat
from torch import Tensor

from ctrecon.priors.vp import DDPM_BETAS, VpProcess

# Each step's sigma, noise share, gradient weight, momentum and spread.
LearnedSteps = tuple[tuple[PositiveFloat, float, float, float, PositiveFloat], ...]


class Denoiser(ABC):
    """D(x, sigma): the mean of the clean images behind a batch `x` with noise of deviation sigma.

    Images and noise levels are in the solvers' units (see `units.py`).
    """

    sigma_max: float = 8.0
    """The largest noise level that it knows."""

    unit: float = 1.0
    """One unit of its training images, for step sizes that are stated in those."""

    for_low_dose: bool = False
    """Whether it was trained for `denoise`, and so for no solver."""

    origin: float = 0.0
    """The zero of its training images."""

    orientations: int = 1
    """2 if an image may be mirrored and shifted for it, and 8 if turned as well."""

    schedules: Mapping[str, LearnedSteps] = MappingProxyType({})
    """The steps of `mcg` that it was trained through, by preset.

    One that has them also takes a sigma for each image, as a tensor of shape (batch, 1, 1).
    """

    takes_hints: bool = False
    """Whether it can be `Hinted`."""

    links_slices: bool = False
    """Whether it gains from `with_neighbours`, when it is `Hinted`."""

    links_equal_views: bool = True
    """Whether its links serve even if the slices were all seen from the same angles."""

    @abstractmethod
    def __call__(self, x: Tensor, sigma: float) -> Tensor: ...

    def with_neighbours(self, x: Tensor, sigma: float, neighbours: Tensor) -> Tensor:
        """D for a batch of consecutive slices.

        `neighbours` has a row for each gap: from 0 to 1 how alike the two slices should be, how
        many pixels apart they are, and 1 if they were seen from different angles or else 0.
        """
        return self(x, sigma)

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        """D, and the `share` of `VpProcess.step`, which some networks learn."""
        return self(x, sigma), 0.0

    @property
    def vp(self) -> VpProcess:
        half = self.unit / 2
        return VpProcess.of_betas(DDPM_BETAS, self.origin + half, half, self.sigma_max)


class Wrapped(Denoiser):
    """Another denoiser, with `with_variance` left to a subclass to change."""

    def __init__(self, prior: Denoiser) -> None:
        self.for_low_dose = prior.for_low_dose
        self.prior, self.orientations, self.schedules = prior, prior.orientations, prior.schedules
        self.sigma_max, self.unit, self.origin = prior.sigma_max, prior.unit, prior.origin
        self.takes_hints, self.links_slices = prior.takes_hints, prior.links_slices
        self.links_equal_views = prior.links_equal_views

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        return self.with_variance(x, sigma)[0]

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        return self.prior.with_variance(x, sigma)

    @property
    def vp(self) -> VpProcess:
        return self.prior.vp


class Hinted(Wrapped):
    """Shows a prior a solver's latest changes too, as channels that turn with the slice."""

    def __init__(self, prior: Denoiser, *hints: Tensor) -> None:
        super().__init__(prior)
        self._hints = hints

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        return self.prior.with_variance(torch.stack([x, *self._hints], dim=-3), sigma)
