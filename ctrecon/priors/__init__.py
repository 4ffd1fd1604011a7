"""Denoisers: the networks, and the priors that wrap them."""

from ctrecon.priors.denoiser import Denoiser
from ctrecon.priors.prior import Prior, load_prior

__all__ = ["Denoiser", "Prior", "load_prior"]
