"""Metrics, pictures, benchmark runs and their report."""
