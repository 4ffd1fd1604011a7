"""The baselines' discriminators and losses.

Both sides' losses are summed, each blind to the other's weights, so that one backward pass and
one optimiser step move both. That lets GANs share the denoisers' training loop.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from ctrecon.learning.recipe import Adversarial
from ctrecon.operators.filters import apply_filter, ramp_response
from ctrecon.solvers.supervised.cgan import Cgan
from ctrecon.solvers.supervised.generator import IMAGE, SINOGRAM
from ctrecon.solvers.supervised.sin_4c_prn import Sin4cPrn
from ctrecon.solvers.supervised.trained import Baseline
from ctrecon.solvers.supervised.views import dense_radon, measured, pasted

REAL_LABEL = 0.9
LOCAL_SIDE_DIVISOR = 4


class Discriminator(nn.Module):
    """Returns each hidden feature map, and then a logit a patch."""

    def __init__(self, channels: int, width: int, strides: tuple[int, ...]) -> None:
        super().__init__()
        first = nn.Conv2d(channels, width, 3, padding=1, bias=False)
        self.layers = nn.ModuleList([nn.Sequential(first, nn.LeakyReLU(0.2, inplace=True))])
        for stride in strides:
            convolution = nn.Conv2d(width, 2 * width, 2 + stride, stride, 1, bias=False)
            norm = nn.BatchNorm2d(width := 2 * width, track_running_stats=False)
            self.layers.append(nn.Sequential(convolution, norm, nn.LeakyReLU(0.2, inplace=True)))
        self.layers.append(nn.Conv2d(width, 1, 3, padding=1, bias=False))

    def forward(self, x: Tensor) -> list[Tensor]:
        maps = [x.contiguous(memory_format=torch.channels_last)]
        for layer in self.layers:
            maps.append(layer(maps[-1]))
        return maps[1:]


def _cross_entropy(logits: Tensor, label: float) -> Tensor:
    logits = logits.float()
    return functional.binary_cross_entropy_with_logits(logits, torch.full_like(logits, label))


def contest_loss(judge: Discriminator, fake: Tensor, real: Tensor, weights: Adversarial) -> Tensor:
    """The discriminator's loss, plus the generator's adversarial and perceptual (DP) losses."""
    *real_maps, real_logits = judge(real)
    judging = _cross_entropy(real_logits, REAL_LABEL) + _cross_entropy(judge(fake.detach())[-1], 0)
    frozen = {name: weight.detach() for name, weight in judge.named_parameters()}
    *fake_maps, fake_logits = functional_call(judge, frozen, (fake,))
    loss = judging / 2 + weights.adversarial * _cross_entropy(fake_logits, REAL_LABEL)
    if weights.perceptual:
        for mine, theirs in zip(fake_maps, real_maps, strict=True):
            loss = loss + weights.perceptual * (mine - theirs.detach()).square().mean()
    return loss


class Contest(nn.Module):
    """A baseline and its discriminators. Calling it on clean images gives the loss."""

    def __init__(self, baseline: Baseline, weights: Adversarial) -> None:
        super().__init__()
        self.baseline, self.weights = baseline, weights
        width = weights.discriminator_width
        self.judges = nn.ModuleList(
            [Discriminator(2, width, (1,))]
            if isinstance(baseline, Cgan)
            else [Discriminator(1, width, (2, 2)) for _ in ("whole", "local", "image")]
        )

    def forward(self, clean: Tensor, corners: Tensor, *, refining: bool) -> Tensor:
        """`corners` places each sample's local crop, as shares of the room that it has."""
        baseline = self.baseline
        with torch.autocast(clean.device.type, enabled=False):
            dense = dense_radon(baseline.shape.size, clean.device)(clean)
        sparse = measured(dense, baseline.shape.views)
        if refining:
            assert isinstance(baseline, Sin4cPrn)
            return self._image_loss(baseline, sparse, clean)
        fake, real = SINOGRAM.encode(baseline.complete(sparse)), SINOGRAM.encode(dense)
        loss = self.weights.filtered * self._ramp_filtered(fake - real).abs().mean()
        if isinstance(baseline, Cgan):
            given = SINOGRAM.encode(pasted(sparse))
            pairs = [(torch.cat([given, fake], dim=1), torch.cat([given, real], dim=1))]
            loss = loss + self.weights.content * functional.mse_loss(fake, real)
        else:
            pairs = [(fake, real), (_crops(fake, corners), _crops(real, corners))]
            loss = loss + self.weights.content * functional.l1_loss(fake, real)
        return loss + sum(self._contest(index, *pair) for index, pair in enumerate(pairs))

    def _image_loss(self, baseline: Sin4cPrn, sparse: Tensor, clean: Tensor) -> Tensor:
        baseline.sin.eval()  # the first stage is finished, its batch statistics too
        with torch.no_grad():
            dense = baseline.complete(sparse)
        fake, real = IMAGE.encode(baseline.refine(sparse, dense)), IMAGE.encode(clean)
        return self.weights.content * functional.l1_loss(fake, real) + self._contest(-1, fake, real)

    def _contest(self, index: int, fake: Tensor, real: Tensor) -> Tensor:
        judge = self.judges[index]
        assert isinstance(judge, Discriminator)
        return contest_loss(judge, fake, real, self.weights)

    def _ramp_filtered(self, sinogram: Tensor) -> Tensor:
        """With a gain of 1 at the highest frequency."""
        operator = dense_radon(self.baseline.shape.size, sinogram.device)

        def unit_ramp() -> np.ndarray:
            ramp = ramp_response(operator.geometry)
            return ramp / ramp.max()

        return apply_filter(sinogram, operator.constant(unit_ramp, sinogram))


def _crops(batch: Tensor, corners: Tensor) -> Tensor:
    rows, columns = batch.shape[-2:]
    height, width = rows // LOCAL_SIDE_DIVISOR, columns // LOCAL_SIDE_DIVISOR
    starts = (corners.cpu() * torch.tensor([rows - height + 1, columns - width + 1])).long()
    return torch.stack(
        [
            item[:, top : top + height, left : left + width]
            for item, (top, left) in zip(batch, starts.tolist(), strict=True)
        ]
    )
