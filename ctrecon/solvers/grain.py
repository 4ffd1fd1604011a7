"""Giving some of the noise back, with the grain of a scanner's image and without its streaks."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ctrecon.operators.identity import Identity
from ctrecon.operators.transform import Radon
from ctrecon.priors.noise_hints import AIR, blurred
from ctrecon.simulation.texture import frequencies, kernel_spectrum
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.units import HU_PER_UNIT

# With fewer views, FBP of what the image leaves unexplained is streaks alone.
FEWEST_VIEWS = 200
ROUTINE_NOISE_HU, ROUTINE_KERNEL = 12.0, kernel_spectrum(0.35, 2.5)
# A misfit of more than so many times the median is metal's, and no noise.
LARGEST_MISFIT = 10.0
# Streaks are sought in so many directions, over so many cells of so many pixels.
DIRECTIONS, CELLS, CELL = 6, 2.5, 4
LARGEST_GAIN = 1.4
# The run whose random numbers make grain, which no sampler has.
GRAIN_RUN = -1


def with_noise_left(problem: Problem, x: Tensor, strength: float, noise: Noise) -> Tensor:
    """`x` is the image with all of its noise gone, which is a `strength` of 1."""
    if strength == 1:
        return x
    removed = _removed(problem, x, noise).flatten(0, 1)
    evened = torch.cat([_evened(each) for each in removed.split(1)])
    # The less is taken away, the more the rest is left as it was.
    return x + (1 - strength) * torch.lerp(removed, evened, strength).view_as(x)


def _removed(problem: Problem, x: Tensor, noise: Noise) -> Tensor:
    """The noise of the image or of a dense scan's FBP. Few views get that of a routine scan."""
    operator = problem.operator
    if isinstance(operator, Identity):
        return problem.y - x
    assert isinstance(operator, Radon)
    if operator.crossing_views() >= FEWEST_VIEWS and problem.variance is not None:
        misfit = problem.as_batch(problem.residual(x))
        sizes = misfit.abs().where(misfit != 0, torch.nan).flatten(1)
        limit = LARGEST_MISFIT * sizes.nanmedian(dim=1).values.nan_to_num()
        limit = limit.view(-1, *[1] * (misfit.ndim - 1))
        return operator.fbp(misfit.clamp(-limit, limit), "cosine").view_as(x)
    gain = x.new_tensor(ROUTINE_KERNEL(frequencies(x.shape))).sqrt()
    grain = torch.fft.irfft2(torch.fft.rfft2(noise.like(x)) * gain, x.shape[-2:])
    return ROUTINE_NOISE_HU / HU_PER_UNIT * grain * (x / AIR).clamp(0, 1)


def _evened(noise: Tensor) -> Tensor:
    """With about the same power in every direction, around each pixel of one slice."""
    shape, like = noise.shape[-2:], {"dtype": noise.dtype, "device": noise.device}
    down, across = torch.fft.fftfreq(shape[0], **like), torch.fft.rfftfreq(shape[1], **like)
    sector = torch.atan2(down[:, None], across) * DIRECTIONS / math.pi
    apart = (sector - torch.arange(DIRECTIONS, **like)[:, None, None]) % DIRECTIONS  # type: ignore[call-overload]
    shares = (1 - torch.minimum(apart, DIRECTIONS - apart)).clamp(min=0)
    bands = torch.fft.irfft2(torch.fft.rfft2(noise) * shares, shape)
    power = blurred(functional.avg_pool2d(bands**2, CELL, ceil_mode=True), CELLS) + 1e-20
    gain = (power.log().mean(dim=0).exp() / power).sqrt().clamp(max=LARGEST_GAIN)
    gain = functional.interpolate(gain[None], shape, mode="bilinear")[0]
    return (gain * bands).sum(dim=0, keepdim=True) * (noise != 0)
