"""How kernels are compiled and kept."""

import zlib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from numba import njit

_SOURCES = [each for each in files(__package__).iterdir() if each.name.endswith(".py")]
_DIGEST = sum(zlib.crc32(source.read_bytes()) for source in _SOURCES)

inlined: Callable[[Any], Any] = njit(forceinline=True, error_model="numpy")


def kernel(function: Callable[..., None]) -> Any:
    """Kept beside the source, or else in the user's cache, or else compiled in each process."""
    # Numba files it by this name, and would notice a change to the function's own file only.
    function.__qualname__ += f"_{_DIGEST:x}"
    try:
        return njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:
        return njit(nogil=True, error_model="numpy")(function)
