"""Sinogram completion by a conditional GAN (Ghani and Karl 2018), then FBP."""

import torch
from torch import Tensor

from ctrecon.solvers.problem import Problem
from ctrecon.solvers.supervised.trained import Trained
from ctrecon.solvers.supervised.views import dense_radon, pasted
from ctrecon.support.tables import Table


class CganSettings(Table):
    pass


@torch.no_grad()
def cgan(problem: Problem, trained: Trained, _settings: Table) -> Tensor:
    sparse = trained.sinograms(problem.as_batch(problem.y), problem.operator)
    dense = pasted(sparse, trained.network.complete(sparse))
    problem.advance(1)
    images = dense_radon(trained.network.shape.size, dense.device).fbp(dense)
    return images.reshape(problem.shape).to(problem.y)
