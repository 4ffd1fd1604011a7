"""Showing a denoiser the image in a new orientation at each call."""

from itertools import count

from torch import Tensor

from ctrecon.priors.denoiser import Denoiser, Wrapped

PLANE = (-2, -1)


class Turned(Wrapped):
    """Goes through a square's eight orientations, so that a small network's biases cancel."""

    def __init__(self, prior: Denoiser, first: int = 0) -> None:
        super().__init__(prior)
        self._calls = count(first)

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        mirror, turns = divmod(next(self._calls) % 8, 4)
        flipped = [-1] if mirror else []

        def back(image: Tensor) -> Tensor:
            return image.flip(flipped).rot90(-turns, PLANE)

        denoised, share = self.prior.with_variance(x.rot90(turns, PLANE).flip(flipped), sigma)
        return back(denoised), back(share) if isinstance(share, Tensor) else share
