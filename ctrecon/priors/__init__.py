"""Denoisers: the networks, and the priors that wrap them."""

from ctrecon.priors.denoiser import Denoiser
from ctrecon.priors.loading import load_prior
from ctrecon.priors.prior import Prior

__all__ = ["Denoiser", "Prior", "load_prior"]
