"""Pieces that the networks share."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint


class Block(nn.Module):
    """A residual block that can recompute its activations instead of storing them."""

    recompute = False

    def compute(self, x: Tensor, embedding: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        if self.recompute and torch.is_grad_enabled():
            return checkpoint(self.compute, x, embedding, use_reentrant=False)
        return self.compute(x, embedding)


def recompute_activations(network: nn.Module) -> None:
    """Turn on gradient checkpointing: less memory for about a third more time."""
    for module in network.modules():
        if isinstance(module, Block):
            module.recompute = True


def pad_to_multiple(x: Tensor, multiple: int) -> Tensor:
    """Extend the bottom and right edges until both sides divide by `multiple`."""
    rows, columns = x.shape[-2:]
    if rows % multiple == 0 and columns % multiple == 0:
        return x
    return functional.pad(x, (0, -columns % multiple, 0, -rows % multiple), mode="replicate")
