"""Showing a denoiser the image in a new orientation and place at each call."""

from itertools import count

from torch import Tensor

from ctrecon.priors.denoiser import Denoiser, Wrapped

PLANE = (-2, -1)
# Each row and each column of a U-Net's coarsest cell once. Their number is odd, so that each
# shift meets each orientation.
SHIFTS = ((0, 0), (3, -3), (-2, 3), (1, 2), (-4, -1), (2, -4), (-1, -2), (-3, 1), (4, 4))


class Turned(Wrapped):
    """Goes through the orientations that a prior knows, so that a small network's biases cancel."""

    def __init__(self, prior: Denoiser, first: int = 0) -> None:
        super().__init__(prior)
        self._calls = count(first)

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        if self.orientations == 1:
            return self.prior.with_variance(x, sigma)
        call = next(self._calls)
        turns, mirror = divmod(call % self.orientations, 2)
        flipped = [-1] if mirror else []
        # A shift wraps around, which would join a photograph's unlike borders in a false edge.
        is_photograph = x.ndim == 4 and x.shape[1] > 1
        down, across = (0, 0) if is_photograph else SHIFTS[call % len(SHIFTS)]

        def back(image: Tensor) -> Tensor:
            return image.flip(flipped).rot90(-turns, PLANE).roll((-down, -across), PLANE)

        shown = x.roll((down, across), PLANE).rot90(turns, PLANE).flip(flipped)
        denoised, share = self.prior.with_variance(shown, sigma)
        return back(denoised), back(share) if isinstance(share, Tensor) else share
