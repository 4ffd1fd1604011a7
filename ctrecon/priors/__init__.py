"""Denoisers: the networks, and the priors that wrap them."""
