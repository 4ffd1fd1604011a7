"""The paper's supervised baselines, each trained for one geometry: cGAN and SIN-4c-PRN."""
