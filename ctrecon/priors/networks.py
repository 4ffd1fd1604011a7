"""The networks by name, built from the [network] table of a recipe or a weights file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from ctrecon.errors import InputError
from ctrecon.priors.ncsnpp import NCSNpp
from ctrecon.priors.unet import UNet
from ctrecon.support.tables import Table, suggestion

SMALL_TENSOR_VALUES = 2**19

Width = Annotated[int, Field(ge=1, le=4096)]
Count = Annotated[int, Field(ge=1, le=32)]


class UNetShape(Table):
    channels: Count = 1
    widths: Annotated[tuple[Width, ...], Field(min_length=1, max_length=8)] = (32, 64, 128)
    blocks: Count = 2
    hints: Literal[True, "low dose"] | None = None
    links: Literal[True] | None = None


class NCSNppShape(Table):
    channels: Count = 1
    width: Annotated[Width, Field(multiple_of=4)] = 128
    multipliers: Annotated[tuple[Count, ...], Field(min_length=1, max_length=8)] = (1, 2, 2, 2)
    blocks: Count = 4
    fourier_scale: PositiveFloat = 16.0


NETWORKS: dict[str, tuple[type[Table], type[nn.Module]]] = {
    "unet": (UNetShape, UNet),
    "ncsnpp": (NCSNppShape, NCSNpp),
}


def complete_shape(values: Mapping[str, Any]) -> dict[str, Any]:
    """The checked table with its defaults filled in, so that a stored one never depends on them."""
    options = dict(values)
    kind = str(options.pop("kind", "unet"))
    if kind not in NETWORKS:
        raise InputError(f"unknown network kind {kind!r}; {suggestion(kind, NETWORKS)}")
    shape = NETWORKS[kind][0].parse(options, f"network {kind}")
    return {"kind": kind, **shape.model_dump(mode="json", exclude_none=True)}


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Initialise layers from `seed`, leaving the global generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def build_network(values: Mapping[str, Any], *, seed: int = 0) -> nn.Module:
    shape = complete_shape(values)
    with seeded(seed):
        try:
            return NETWORKS[shape.pop("kind")][1](**shape)
        except ValueError as error:
            raise InputError(f"the network's widths do not fit its group norms: {error}") from None


def place(network: nn.Module, device: torch.device) -> nn.Module:
    """Move to `device`, in the memory layout that convolutions are fastest in."""
    if device.type != "cpu":
        network.load_state_dict(_uploaded(network.state_dict(), device), strict=False, assign=True)
    return network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]


def _uploaded(state: Mapping[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """The many small tensors, in one copy. Joining the large ones would only cost memory."""
    small = {
        name: tensor
        for name, tensor in state.items()
        if tensor.is_cpu and tensor.dtype == torch.float32 and tensor.numel() <= SMALL_TENSOR_VALUES
    }
    if not small:
        return {}
    joined = torch.cat([tensor.flatten() for tensor in small.values()]).to(device)
    parts = joined.split([tensor.numel() for tensor in small.values()])
    # Kernels want aligned memory, which a view of the whole is not.
    return {
        name: part.view_as(small[name]).clone() for name, part in zip(small, parts, strict=True)
    }
