"""Atomic writes, locks, containers, typed text and format versions."""
