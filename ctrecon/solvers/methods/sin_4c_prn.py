"""Sinogram inpainting, then refinement of four FBPs (Wei et al. 2020)."""

import torch
from torch import Tensor

from ctrecon.solvers.methods.cgan import cgan
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.supervised.sin_4c_prn import Sin4cPrn
from ctrecon.solvers.supervised.trained import Trained
from ctrecon.support.tables import Table


class Sin4cPrnSettings(Table):
    refine: bool = True


@torch.no_grad()
def sin_4c_prn(problem: Problem, trained: Trained, settings: Sin4cPrnSettings) -> Tensor:
    """Without `refine` it stops at the FBP of the first stage's sinogram, as cGAN does."""
    if not settings.refine:
        return cgan(problem, trained, settings)
    network = trained.network
    assert isinstance(network, Sin4cPrn)
    sparse = trained.sinograms(problem.as_batch(problem.y), problem.operator)
    image = network.refine(sparse, network.complete(sparse))
    problem.advance(1)
    return image.reshape(problem.shape).to(problem.y)
