"""deepinv's DiffPIR and DPS as rows of a suite, with our prior. Needs `pip install deepinv`.

They get our projector too, so that their data are exact and only the samplers differ.
"""

import deepinv
import torch

from ctrecon import Denoiser, Operator

# deepinv clips images at 1. This makes that 2000 HU, where scores clip too.
SCALE = 1.5
POWER_STEPS = 10


class Adapted(deepinv.models.Denoiser):
    def __init__(self, prior: Denoiser) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, x: torch.Tensor, sigma: torch.Tensor, **_: object) -> torch.Tensor:
        level = SCALE * float(sigma)
        # Beyond the prior's range the input is all but pure noise, so it is shrunk into range.
        shrink = min(1, self.prior.sigma_max / level)
        return self.prior(SCALE * shrink * x[:, 0], shrink * level)[:, None] / SCALE


def normalised(
    y: torch.Tensor, operator: Operator, **options: object
) -> tuple[torch.Tensor, deepinv.physics.LinearPhysics]:
    """The problem with an operator of norm 1, as deepinv's defaults assume."""
    probe = y.new_ones(operator.image_shape)
    for _ in range(POWER_STEPS):
        probe = operator.T(operator(probe / probe.norm()))
    gain = probe.norm().sqrt()
    physics = deepinv.physics.LinearPhysics(
        lambda x, **_: operator(x) / gain,
        lambda y, **_: operator.T(y) / gain,
        implicit_backward_solver=False,
        device=y.device,
        **options,
    )
    return y[:, None] / (gain * SCALE), physics


def diffpir(
    y: torch.Tensor,
    operator: Operator,
    prior: Denoiser,
    steps: int = 100,
    zeta: float = 1.0,
    weight: float = 1.0,
    cg_steps: int = 10,
) -> torch.Tensor:
    data, physics = normalised(y, operator, max_iter=cg_steps, tol=1e-7)
    sampler = deepinv.sampling.DiffPIR(
        Adapted(prior), deepinv.optim.L2(), 1e-4, steps, zeta, weight, device=y.device
    )
    return SCALE * sampler(data, physics)[:, 0]


def dps(
    y: torch.Tensor,
    operator: Operator,
    prior: Denoiser,
    steps: int = 300,
    weight: float = 100.0,
    schedule: str = "vp",
    guidance: str = "norm",
) -> torch.Tensor:
    data, physics = normalised(y, operator)
    sampler = deepinv.sampling.DPS(
        Adapted(prior),
        schedule,
        num_steps=steps,
        weight=weight,
        guidance=guidance,
        device=y.device,
        dtype=torch.float32,
        rng=torch.Generator(y.device),
    )
    return SCALE * sampler(data, physics, x_init=(len(y), 1, *operator.image_shape))[:, 0]
