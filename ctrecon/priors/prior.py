"""A trained network with its intensity scale and provenance."""

import copy
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, PositiveFloat, model_validator
from torch import Tensor, nn

from ctrecon.bundled import BUNDLED
from ctrecon.errors import InputError
from ctrecon.io.models.score_sde import is_torch_file, read_score_sde
from ctrecon.io.models.weights import checksum, load_tensors, read_weights, write_weights
from ctrecon.priors.denoiser import Denoiser, LearnedSteps
from ctrecon.priors.layers import recompute_activations
from ctrecon.priors.networks import build_network, complete_shape, place
from ctrecon.priors.unet import HINTS
from ctrecon.support.devices import has_fast_bf16
from ctrecon.support.tables import Table
from ctrecon.units import AIR_HU, HU_PER_UNIT

SCORE_SDE_SIGMAS = (0.01, 378.0)
STAGE_FACTS = ("images", "slices", "minutes", "hardware")
# Larger networks would need gigabytes a slice to store their activations for the gradient.
LARGE_NETWORK_PARAMETERS = 20e6


class Card(Table):
    """What a weights file says of itself. The network sees `hu_range` as 0 to 1."""

    network: dict[str, Any]
    hu_range: tuple[float, float]
    sigma_range: tuple[PositiveFloat, PositiveFloat]
    pixel_size_mm: tuple[PositiveFloat, PositiveFloat] | None = None
    orientations: Literal[1, 2, 8] = 1
    schedules: dict[str, Annotated[LearnedSteps, Field(min_length=1)]] = Field(default_factory=dict)
    links_equal_views: bool = True
    credit: str = ""
    training: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.hu_range[0] >= self.hu_range[1]:
            raise ValueError("the HU range must rise")
        return self

    def unit_and_origin(self) -> tuple[float, float]:
        """Of the network's scale, in the solvers' units."""
        low, high = self.hu_range
        return (high - low) / HU_PER_UNIT, (low - AIR_HU) / HU_PER_UNIT


def training_stages(training: dict[str, Any]) -> list[dict[str, Any]]:
    """What each run behind a weights file spent, oldest first, as far as the file says."""
    last = {key: training[key] for key in STAGE_FACTS if key in training}
    return [*training.get("earlier_stages", []), last]


class Prior(Denoiser):
    """Adapts a network's own intensity scale to the solvers'."""

    allows_bf16 = True
    tile = 1024
    """The longest side that `restore` gives it at once."""

    def __init__(self, network: nn.Module, card: Card, device: torch.device) -> None:
        self.card, self.orientations, self.schedules = card, card.orientations, card.schedules
        self.sha256 = "" if device.type == "meta" else checksum(network.state_dict())
        self.network = place(copy.deepcopy(network), device).eval().requires_grad_(False)
        self.channels: int = card.network.get("channels", 1)
        self.takes_hints, self.links_slices = "hints" in card.network, "links" in card.network
        self.links_equal_views = card.links_equal_views
        self.bf16 = self.allows_bf16 and has_fast_bf16(device)
        self.unit, self.origin = card.unit_and_origin()
        self.sigma_max = card.sigma_range[1] * self.unit
        self.for_low_dose = card.network.get("hints") == "low dose"
        if sum(weight.numel() for weight in network.parameters()) > LARGE_NETWORK_PARAMETERS:
            recompute_activations(self.network)
        if self.bf16:
            # Autocast would otherwise convert every weight again at every call.
            for layer in self.network.modules():
                if isinstance(layer, nn.Conv2d | nn.Linear):
                    layer.bfloat16()

    def __repr__(self) -> str:
        return f"<Prior: {self.card.network.get('kind')}, sha256 {self.sha256[:12]}>"

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        return self.with_variance(x, sigma)[0]

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        if self.takes_hints and x.shape[1:-2] == (1 + HINTS,):
            return self._hinted(x, sigma), 0.0
        images = ((x - self.origin) / self.unit).reshape(len(x), -1, *x.shape[-2:]).float()
        if images.shape[1] != self.channels:
            raise InputError(
                f"the prior has {self.channels} channel(s) and the images {images.shape[1]}; "
                "CT needs a prior of one, and photographs of three"
            )
        denoised, share = self.predict(images, sigma / self.unit)
        share = share.reshape(x.shape) if isinstance(share, Tensor) else share
        return (denoised.reshape(x.shape) * self.unit + self.origin).to(x.dtype), share

    def with_neighbours(self, x: Tensor, sigma: float, neighbours: Tensor) -> Tensor:
        is_linked = self.links_slices and x.shape[1:-2] == (1 + HINTS,)
        return self._hinted(x, sigma, neighbours.float()) if is_linked else self(x, sigma)

    def _hinted(self, x: Tensor, sigma: float, *neighbours: Tensor) -> Tensor:
        images = (x / self.unit).float()
        images[:, 0] -= self.origin / self.unit  # hints are differences, and have no origin
        denoised = self._run(images, sigma / self.unit, *neighbours)[:, 0]
        return (denoised * self.unit + self.origin).to(x.dtype)

    def predict(self, images: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        """`with_variance` on the network's own scale."""
        return self._run(images, sigma), 0.0

    def _run(self, images: Tensor, sigma: float, *neighbours: Tensor) -> Tensor:
        levels = images.new_ones(1, 1, 1).mul(sigma).flatten()
        with torch.autocast(images.device.type, torch.bfloat16) if self.bf16 else nullcontext():
            return self.network(images, levels, *neighbours)


def read_network(
    path: str | Path | None,
    hu_range: tuple[float, float] | None = None,
    range_option: str = "--prior-range",
) -> tuple[nn.Module, Card]:
    """`range_option` is what an error calls `hu_range`."""
    path = BUNDLED.get(str(path or "bundled"), Path(str(path)))
    if is_torch_file(path):
        ordered, shape = read_score_sde(path)
        if hu_range is None:
            raise InputError(
                f"{path} is a score_sde checkpoint; give the HU that its 0 and 1 stand for, "
                f"as {range_option} LOW HIGH"
            )
        values = {"network": shape, "hu_range": hu_range, "sigma_range": SCORE_SDE_SIGMAS}
        card = Card.parse(values, str(path))
        network = _empty_network(card)
        names = list(network.state_dict())
        tensors = dict(zip(names, ordered, strict=False)) if len(names) == len(ordered) else {}
    else:
        tensors, values = read_weights(path)
        if "sigma_range" not in values:
            raise InputError(f"{path} is no prior; a supervised method's weights go to --weights")
        card = Card.parse(values, str(path))
        if hu_range is not None and tuple(hu_range) != card.hu_range:
            raise InputError(f"{path} holds its own HU range; leave out {range_option}")
        network = _empty_network(card)
    load_tensors(network, tensors, path)
    return network, card


def write_prior(path: Path, network: nn.Module, card: Card) -> None:
    values = card.model_dump(mode="json") | {"network": complete_shape(card.network)}
    write_weights(path, network.state_dict(), values)


def _empty_network(card: Card) -> nn.Module:
    """Allocates nothing, whatever size a damaged card claims."""
    with torch.device("meta"):
        return build_network(card.network)
