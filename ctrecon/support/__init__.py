"""Helpers that know nothing of CT."""
