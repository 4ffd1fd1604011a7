"""The processor's loops, compiled by Numba. Import them when first used: Numba is slow to load."""
