"""Taking NumPy wherever a tensor goes, and answering in kind."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ctrecon.errors import InputError

Array = TypeVar("Array", Tensor, np.ndarray)


def as_tensor(given: Any) -> Tensor:
    """Of float32, unless it is float64."""
    if not isinstance(given, Tensor):
        array = np.asarray(given) if hasattr(given, "__array__") else None
        if array is None or array.dtype.kind not in "biuf":
            kind = type(given).__name__ if array is None else f"NumPy array of {array.dtype}"
            raise InputError(f"expected a tensor or a NumPy array of real numbers, not a {kind}")
        # A copy, since torch takes no flipped, byte-swapped or read-only array.
        dtype = np.float64 if array.dtype.char == "d" else np.float32
        return torch.from_numpy(np.array(array, dtype, order="C"))
    return given if given.dtype == torch.float64 else given.float()


def as_given(result: Tensor, given: Array) -> Array:
    return result if isinstance(given, Tensor) else result.detach().cpu().numpy()
