"""Showing a denoiser the image in a new orientation and place at each call."""

from collections.abc import Sequence
from itertools import count, groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.priors.denoiser import Denoiser, Wrapped

PLANE = (-2, -1)
# The side of a U-Net's coarsest cell. The shifts take each of its rows and columns once, and their
# number is odd, so that each meets each orientation.
CELL = 8
SHIFTS = ((0, 0), (3, 5), (6, 3), (1, 2), (4, 7), (2, 4), (7, 6), (5, 1), (4, 4))


class _Pose(NamedTuple):
    turns: int
    flipped: list[int]
    down: int
    across: int

    def show(self, x: Tensor) -> Tensor:
        """Shifted by padding, since wrapping around would join unlike borders in a false edge."""
        margins = self.across, CELL - self.across, self.down, CELL - self.down
        x = functional.pad(x, margins, "reflect" if min(x.shape[-2:]) > CELL else "replicate")
        return x.rot90(self.turns, PLANE).flip(self.flipped)

    def undo(self, x: Tensor) -> Tensor:
        x = x.flip(self.flipped).rot90(-self.turns, PLANE)[..., self.down :, self.across :]
        return x[..., : x.shape[-2] + self.down - CELL, : x.shape[-1] + self.across - CELL]


class Turned(Wrapped):
    """Goes through the orientations that a prior knows, so that a small network's biases cancel.

    It starts from the `first`, which is one for the whole batch or one for each item.
    """

    def __init__(self, prior: Denoiser, first: int | Sequence[int] = 0) -> None:
        super().__init__(prior)
        if isinstance(first, Sequence) and len(set(first)) == 1:
            first = first[0]  # so that a batch of any size will do
        self._first, self._calls = first, count()

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        if self.orientations == 1:
            return self.prior.with_variance(x, sigma)
        call = next(self._calls)
        firsts = [self._first] * len(x) if isinstance(self._first, int) else self._first
        runs = [(first, len(list(items))) for first, items in groupby(firsts)]
        poses = [self._pose(first + call) for first, _ in runs]
        sizes = [size for _, size in runs]
        parts = x.split(sizes)
        if x.shape[-2] == x.shape[-1] or len({pose.turns % 2 for pose in poses}) == 1:
            return self._denoised(parts, poses, sigma)
        # An oblong image on its side cannot share a batch with an upright one.
        levels = sigma.split(sizes) if isinstance(sigma, Tensor) else [sigma] * len(sizes)
        apart = (self._denoised([a], [b], c) for a, b, c in zip(parts, poses, levels, strict=True))
        denoised, shares = zip(*apart, strict=True)
        return _joined(denoised), _joined(shares) if isinstance(shares[0], Tensor) else shares[0]

    def _denoised(
        self, parts: Sequence[Tensor], poses: Sequence[_Pose], sigma: float
    ) -> tuple[Tensor, Tensor | float]:
        def back(batch: Tensor) -> Tensor:
            return _joined([*map(_Pose.undo, poses, batch.split([len(part) for part in parts]))])

        denoised, share = self.prior.with_variance(_joined([*map(_Pose.show, poses, parts)]), sigma)
        return back(denoised), back(share) if isinstance(share, Tensor) else share

    def _pose(self, call: int) -> _Pose:
        turns, mirror = divmod(call % self.orientations, 2)
        return _Pose(turns, [-1] if mirror else [], *SHIFTS[call % len(SHIFTS)])


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([*parts])
