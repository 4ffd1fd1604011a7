"""NCSN++ checkpoints in the layout of score_sde, which the MCG paper's authors use."""

import re
from pathlib import Path
from typing import Any

import torch

from ctrecon.errors import InputError
from ctrecon.io.checkpoint import ZIP_START, load_plain
from ctrecon.io.versions import kind_of, reading

KEY = re.compile(r"(?:module\.)?all_modules\.(\d+)\.(?:(\w+)\.)?(W|b|weight|bias)")
# The order in which a module registers its parts, and so that of the unnamed EMA list.
PARTS = ["", "GroupNorm_0", "Conv_0", "Dense_0", "GroupNorm_1", "Conv_1", "Conv_2", "Conv2d_0"]
PARTS += [f"NIN_{index}" for index in range(4)]
STEM_MODULE = 3
# score_sde's warm-up leaves a NumPy number as the optimiser's learning rate.
NUMPY_NAMES = ["numpy.core.multiarray.scalar", "numpy._core.multiarray.scalar", "numpy.dtype"]


class _Unused:
    """Takes the place of a pickled object that is not needed, so that it is never built."""

    def __init__(self, *_: object) -> None: ...
    def __setstate__(self, _: object) -> None: ...


def is_torch_file(path: Path) -> bool:
    """Whether the file starts as torch.save's zip or its older pickle stream does."""
    with reading(path, "a weights file"), path.open("rb") as stream:
        return stream.read(4) in (ZIP_START, b"\x80\x02\x8a\x0a")


def _load(path: Path) -> Any:
    with torch.serialization.safe_globals([(_Unused, name) for name in NUMPY_NAMES]):
        return load_plain(path)


def is_our_checkpoint(path: Path) -> bool:
    with reading(path, "a checkpoint"):
        return kind_of(_load(path)) is not None


def read_score_sde(path: Path) -> tuple[list[torch.Tensor], dict[str, Any]]:
    """The averaged weights in the order of our NCSN++, and the shape of that network."""
    with reading(path, "a score_sde checkpoint of plain tensors"):
        state = _load(path)
        if kind_of(state):
            raise InputError(
                f"{path} is a training checkpoint; use a .safetensors file from the same folder"
            )
        named = {}
        for key, tensor in state["model"].items():
            if match := KEY.fullmatch(key):
                is_bias = match[3] in ("b", "bias")
                named[int(match[1]), PARTS.index(match[2] or ""), is_bias] = tensor
        keys = sorted(named)
        # The frozen Fourier vector comes first, and the average leaves it out.
        averaged = [named[keys[0]], *state["ema"]["shadow_params"]]
        if [tensor.shape for tensor in averaged] != [named[key].shape for key in keys]:
            raise InputError(f"the EMA weights in {path} do not match its model")
        tensors = [
            tensor.T if PARTS[part].startswith("NIN") and not is_bias else tensor
            for (_, part, is_bias), tensor in zip(keys, averaged, strict=True)
        ]
        return tensors, _network_shape(named)


def _network_shape(named: dict[tuple[int, int, bool], torch.Tensor]) -> dict[str, Any]:
    width, channels = named[STEM_MODULE, 0, False].shape[:2]

    def modules_with(part: str) -> dict[int, int]:
        wanted = PARTS.index(part), True
        return {key[0]: len(named[key]) for key in sorted(named) if key[1:] == wanted}

    pyramid, attention = modules_with("Conv2d_0"), modules_with("NIN_0")
    return {
        "kind": "ncsnpp",
        "channels": channels,
        "width": width,
        "multipliers": [size // width for size in [*pyramid.values(), *attention.values()]],
        "blocks": min(pyramid) - STEM_MODULE - 2,
    }
