"""What each condition that views must meet leaves of them, and how two such misfits compare."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Residual(NamedTuple):
    """The norm of `values` is about 1 for good data. `share` is that of the data left over."""

    values: np.ndarray
    share: float

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.values))

    @property
    def excess(self) -> float:
        """Nothing is gained by fitting far within the noise."""
        return math.hypot(1, self.size)


Misfit = Mapping[str, Residual]


def gain(before: Misfit, after: Misfit) -> float:
    """The factor by which the misfit shrank. A condition that no longer applies adds nothing.

    As a product, it needs no word on how well a real scanner can meet each condition.
    """
    return math.prod(
        (before[name].excess if name in before else 1) / residual.excess
        for name, residual in after.items()
    )


def in_units_of(other: Misfit, misfit: Misfit) -> Misfit:
    """With the noise that another probe estimated: views that jump about also look noisier."""
    return {
        name: Residual(other[name].values * own.share / other[name].share, own.share)
        if name in other and other[name].share
        else own
        for name, own in misfit.items()
    }


def is_within(misfit: Misfit, size: float) -> bool:
    return all(residual.size < size for residual in misfit.values())
