"""A file for each method, and nothing else."""
