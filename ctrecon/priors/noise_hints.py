"""What a network for low dose is shown: a slice merged with its neighbours, and its noise."""

import torch
from torch import Tensor
from torch.nn import functional

# In pixels: what is finer than the first is mostly noise, whose level is taken over the second.
DETAIL, SURROUND = 1.5, 6.0
# In solver units: half a HU, and the top of air at -900 HU.
LEAST_DETAIL, AIR = 2.5e-4, 0.05
# The noise is about this many times its detail's geometric mean, and the network's sigma as many.
DEVIATIONS, SIGMAS = 2.7, 4.0
SIGMA_RANGE = (0.002, 0.5)
# A neighbour is compared after a blur, and over a window, of so many pixels. Its weight has
# fallen to 1/e where it differs by this share of the noise.
COMPARED, WINDOW, ALIKE = 1.0, 2.0, 0.5
# A neighbour that differs by this many sigmas shows other anatomy, however much more it differs.
LARGEST_DIFFERENCE = 3.0


def blurred(x: Tensor, deviation: float) -> Tensor:
    """Of (slices, rows, columns), by a Gaussian of so many pixels."""
    reach = round(3 * deviation)
    offsets = torch.arange(-reach, reach + 1, dtype=x.dtype, device=x.device)
    weights = (-((offsets / deviation) ** 2) / 2).softmax(0)
    for _ in range(2):
        x = functional.pad(x, (reach, reach), "reflect" if reach < x.shape[-1] else "replicate")
        x = (x.unfold(-1, len(weights), 1) @ weights).mT
    return x


def noise_map(x: Tensor) -> Tensor:
    """Roughly the noise's deviation about each pixel. A geometric mean takes little from edges."""
    detail = torch.hypot(x - blurred(x, DETAIL), x.new_tensor(LEAST_DETAIL))
    return DEVIATIONS * blurred(detail.log(), SURROUND).exp()


def typical_sigma(x: Tensor, noise: Tensor) -> Tensor:
    """Of shape (slices, 1, 1), from the median of each `noise_map` in the patient."""
    inside = noise.where(x > AIR, torch.nan)[:, ::2, ::2].flatten(1).nanmedian(dim=1).values
    level = inside.where(inside.isfinite(), noise.mean(dim=(1, 2)))
    return (SIGMAS / DEVIATIONS * level).clamp(*SIGMA_RANGE)[:, None, None]


def merged(x: Tensor, sides: Tensor) -> Tensor:
    """Averaged with the slices before and after it, wherever they show the same anatomy.

    `sides` stacks those two. A slice stands in for one that it lacks.
    """
    steps = sides - x
    unlike = blurred(blurred(steps.flatten(0, 1), COMPARED) ** 2, WINDOW).view_as(steps)
    weights = (-unlike / (ALIKE * noise_map(x)) ** 2).exp() * (unlike > 0)
    return x + (weights * steps).sum(dim=0) / (1 + weights.sum(dim=0))


def network_input(x: Tensor, sides: Tensor, factor: Tensor | float = 1) -> tuple[Tensor, Tensor]:
    """Four channels for each slice, and its sigma, which is scaled by `factor`.

    The hints let the network undo the merging where it was wrong.
    """
    mean = merged(x, sides)
    noise = noise_map(mean)
    sigma = factor * typical_sigma(mean, noise)
    limit = LARGEST_DIFFERENCE * sigma
    bend = limit * ((sides.mean(dim=0) - x) / limit).tanh()
    return torch.stack([mean, mean - x, bend, sigma * (noise / sigma).log()], dim=1), sigma
