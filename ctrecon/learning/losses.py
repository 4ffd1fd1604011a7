"""Denoising score matching on the variance-exploding process."""

from torch import Tensor, nn

DATA_DEVIATION = 0.25


def denoising_loss(
    network: nn.Module, clean: Tensor, sigma: Tensor, noise: Tensor, weighting: str
) -> Tensor:
    """The batch's mean loss.

    "score" is 1/2 sum (sigma s + z)^2 of Song et al. 2021, since sigma s + z = (D - x) / sigma.
    "edm" is the weighting of Karras et al. 2022, under which every noise level counts alike.
    """
    level = sigma[:, None, None, None]
    error = (network(clean + level * noise, sigma) - clean) / level
    if weighting == "score":
        return error.square().sum(dim=(1, 2, 3)).mean() / 2
    return (error.square() * (1 + (level / DATA_DEVIATION) ** 2)).mean()
