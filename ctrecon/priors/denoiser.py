"""The one interface between networks and solvers."""

from abc import ABC, abstractmethod

from torch import Tensor


class Denoiser(ABC):
    """D(x, sigma): the mean of the clean images behind a batch `x` with noise of deviation sigma.

    Images and noise levels are in the solvers' units (see `units.py`).
    """

    sigma_max: float = 8.0
    """The largest noise level that it knows."""

    unit: float = 1.0
    """One unit of its training images, for step sizes that are stated in those."""

    @abstractmethod
    def __call__(self, x: Tensor, sigma: float) -> Tensor: ...
