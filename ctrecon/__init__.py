"""Sparse-view CT reconstruction with a diffusion prior."""
