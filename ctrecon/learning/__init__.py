"""Training samples, losses and the one training loop."""
