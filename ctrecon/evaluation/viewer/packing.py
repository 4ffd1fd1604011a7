"""Slices as text that a page can hold. `volumes.js` reads it."""

import base64
import math
import zlib
from collections.abc import Sequence
from functools import cache
from itertools import accumulate

import numpy as np

from ctrecon.series import Series

MAX_BYTES = 99_000_000
# However well they pack, the browser holds two bytes of each voxel.
MOST_VOXELS_A_BYTE = 2
BLANK, LARGEST = -(2**15), 2**15 - 1
FINEST_STEP_HU = 1 / 8


def packed_slices(volumes: Sequence[Series]) -> tuple[range, list[str]]:
    """The slices that fit in a page, and the text of each for all the volumes.

    Slices are left out and pixels never joined, as that would lower the noise that users measure.
    """

    @cache
    def text(index: int) -> str:
        return " ".join(_packed(each.images[index], each.units == "hu") for each in volumes)

    kept = range(len(volumes[0]))
    least = len(volumes) * math.prod(volumes[0].grid.shape) // MOST_VOXELS_A_BYTE
    while len(kept) > 1 and any(
        size > MAX_BYTES for size in accumulate(max(len(text(index)), least) for index in kept)
    ):
        kept = kept[::2]
    return kept, list(map(text, kept))


def _packed(image: np.ndarray, is_hu: bool) -> str:
    """The step between values, then each pixel's change from the last: low bytes, then high."""
    is_known = np.isfinite(image)
    known = image[is_known]
    step = 2.0 ** math.ceil(math.log2((float(np.abs(known).max(initial=0)) or 1) / LARGEST))
    if is_hu:
        step = max(step, 1 if (known == known.round()).all() else FINEST_STEP_HU)
    stored = np.where(is_known, (image / step).round(), BLANK).astype("<i2").ravel()
    changes = np.diff(stored, prepend=np.int16(0))
    # With the sign in the lowest bit, a small change has a high byte of 0.
    folded = ((changes << 1) ^ (changes >> 15)).view(np.uint8).reshape(-1, 2).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return f"{step}:{base64.b64encode(packer.compress(folded.tobytes()) + packer.flush()).decode()}"
