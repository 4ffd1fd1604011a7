"""What the supervised baselines' generators share."""

from typing import Annotated, NamedTuple, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from ctrecon.priors.layers import pad_to_multiple
from ctrecon.solvers.supervised.views import DENSE_VIEWS
from ctrecon.support.tables import Table

STRIDE = 16


class Shape(Table):
    """`residual` makes each generator correct a first guess; the papers' draw from nothing."""

    views: Annotated[int, Field(ge=2, lt=DENSE_VIEWS)] = 18
    size: Annotated[int, Field(ge=32, le=2048)] = 256
    width: Annotated[int, Field(ge=1, le=512)] = 64
    residual: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if DENSE_VIEWS % self.views:
            raise ValueError(f"views must divide {DENSE_VIEWS}, and {self.views} does not")
        return self


class Scale(NamedTuple):
    """The fixed range that tanh's -1 to 1 stands for, and the largest correction to a guess."""

    centre: float
    half_span: float
    correction: float

    def encode(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.half_span


SINOGRAM = Scale(0.4, 0.5, 0.1)
IMAGE = Scale(1.0, 1.1, 0.6)


class Generator(nn.Module):
    """A subclass sets `stem` and `head`, and writes what lies between them."""

    stem: nn.Module
    head: nn.Conv2d | nn.ConvTranspose2d

    def __init__(self, scale: Scale, residual: bool) -> None:
        super().__init__()
        self.scale, self.residual = scale, residual

    def start_at_guess(self) -> None:
        if self.residual:
            for weight in self.head.parameters():
                nn.init.zeros_(weight)

    def features(self, h: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, inputs: Tensor, guess: Tensor) -> Tensor:
        rows, columns = inputs.shape[-2:]
        x = pad_to_multiple(self.scale.encode(inputs), STRIDE)
        # bf16 would round away the small differences between neighbouring rays.
        with torch.autocast(x.device.type, enabled=False):
            h = self.stem(x.contiguous(memory_format=torch.channels_last))
        drawn = self.head(self.features(h))[..., :rows, :columns].float().tanh()
        if self.residual:
            return guess + self.scale.correction * drawn
        return self.scale.centre + self.scale.half_span * drawn
