"""The projector for CUDA tensors, in Triton, and the trial that it must pass before it is used."""
