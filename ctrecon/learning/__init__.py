"""Recipes, tasks, losses and the one training loop."""
