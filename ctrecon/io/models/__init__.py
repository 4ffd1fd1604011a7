"""Weights, checkpoints, data sets, training logs, and others' models."""
