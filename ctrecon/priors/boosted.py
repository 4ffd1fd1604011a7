"""Showing a denoiser soft tissue at more than its contrast."""

from torch import Tensor

from ctrecon.priors.denoiser import Denoiser, Wrapped

# 40 HU, give or take 80, in solver units.
SOFT_TISSUE, REACH = 0.52, 0.04


class Boosted(Wrapped):
    """Adds a share of an estimate's soft-tissue contrast before denoising, and takes it off after.

    A denoiser blurs faint edges more than clear ones, so faint lesions keep more of their contrast.
    """

    def __init__(self, prior: Denoiser, estimate: Tensor, share: float) -> None:
        super().__init__(prior)
        self._boost = share * (estimate - SOFT_TISSUE).clamp(-REACH, REACH)

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        denoised, variance_share = self.prior.with_variance(x + self._boost, sigma)
        return denoised - self._boost, variance_share
