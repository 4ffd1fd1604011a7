"""The variance-preserving process (DDPM; Ho et al. 2020), seen through the denoiser interface.

Its variable is x_t = (x - centre) / unit / sqrt(1 + s^2), for our x = clean + sigma z and
s = sigma / unit. So any denoiser can follow it, and a step needs only two noise levels.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from torch import Tensor

DDPM_BETAS = np.linspace(1e-4, 0.02, 1000)


@dataclass(frozen=True)
class VpProcess:
    """`sigmas` holds the noise level of each time step, rising. `unit` is half the data's range."""

    sigmas: np.ndarray
    centre: float
    unit: float

    @classmethod
    def of_betas(cls, betas: np.ndarray, centre: float, unit: float, sigma_max: float) -> Self:
        """Without the time steps that are noisier than a denoiser knows."""
        sigmas = unit * np.sqrt(1 / np.cumprod(1 - betas) - 1)
        return cls(sigmas[sigmas <= max(sigma_max, sigmas[0])], centre, unit)

    def schedule(self, steps: int) -> list[tuple[float, float]]:
        """(sigma, next sigma) for up to so many evenly spaced time steps, ending clean."""
        times = np.unique(np.linspace(len(self.sigmas) - 1, 0, steps).round().astype(int))
        return list(pairwise([*self.sigmas[times[::-1]].tolist(), 0.0]))

    def stretch(self, sigma: float) -> float:
        """1 / sqrt(alpha bar): how much larger than x_t our x is, in the network's units."""
        return math.hypot(1, sigma / self.unit)

    def start(self, z: Tensor) -> Tensor:
        return self.centre + self.unit * self.stretch(self.sigmas[-1]) * z

    def step(
        self,
        x: Tensor,
        denoised: Tensor,
        share: Tensor | float,
        levels: tuple[float, float],
        z: Tensor,
    ) -> Tensor:
        """One ancestral step. `share` moves its log variance from beta tilde (0) to beta (1)."""
        sigma, next_sigma = levels
        if not next_sigma:
            return denoised
        kept = (next_sigma / sigma) ** 2
        widening = (self.stretch(next_sigma) / self.stretch(sigma)) ** 2 / kept
        deviation = next_sigma * math.sqrt(1 - kept) * widening ** (share / 2)
        return denoised + kept * (x - denoised) + deviation * z
