"""NCSN++ checkpoints in the layout of score_sde, which the MCG paper's authors use."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from ctrecon.errors import InputError
from ctrecon.io.files.versions import kind_of, reading
from ctrecon.io.models.checkpoint import ZIP_START, load_plain

KEY = re.compile(r"(?:module\.)?all_modules\.(\d+)\.(?:(\w+)\.)?(W|b|weight|bias)")
FROZEN = re.compile(r"(?:module\.)?(?:sigmas|all_modules\.0\.W)")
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
        _check_average(state, path)
        if differences := list(_differences(state["model"])):
            raise InputError(
                f"{path} is a score_sde checkpoint of an architecture that ctrecon does not build: "
                f"it has {'; '.join(differences)}. Use one with the layout of the MCG paper's CT "
                "network, or a diffusers pipeline"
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
            raise _mismatch(path)
        tensors = [
            tensor.T if PARTS[part].startswith("NIN") and not is_bias else tensor
            for (_, part, is_bias), tensor in zip(keys, averaged, strict=True)
        ]
        return tensors, _network_shape(named)


def _mismatch(path: Path) -> InputError:
    return InputError(f"{path} is damaged: its EMA weights do not match its model; copy it again")


def _check_average(state: Mapping[str, Any], path: Path) -> None:
    """In any architecture, the average has a twin of each weight that is trained."""
    trained = [tensor for key, tensor in state["model"].items() if not FROZEN.fullmatch(key)]
    shapes = sorted(tensor.shape for tensor in trained)
    if not shapes or shapes != sorted(tensor.shape for tensor in state["ema"]["shadow_params"]):
        raise _mismatch(path)


def _differences(model: Mapping[str, torch.Tensor]) -> Iterator[str]:
    """What sets a network apart from ours, with the score_sde setting that makes it so."""
    numbered: dict[int, dict[str, torch.Size]] = defaultdict(dict)
    for key, tensor in model.items():
        if (match := KEY.fullmatch(key)) and match[3] in ("W", "weight"):
            numbered[int(match[1])][match[2] or ""] = tensor.shape
    if not numbered:
        refines = any("refine" in key for key in model)
        yield "the RefineNet of NCSN or NCSNv2" if refines else "none of the layers of NCSN++"
        return
    modules = list(numbered.values())
    bare = [len(module[""]) for module in modules if "" in module]  # 1 for a norm, 2 for a linear
    blocks = [module for module in modules if "Conv_1" in module]
    kernels = {module["Conv_0"][-1] for module in modules if set(module) == {"Conv_0"}}
    # Only a block that resamples has a shortcut between equal widths.
    resamples = any(len(set(block.get("Conv_2", ())[:2])) == 1 for block in blocks)
    fourier = any(FROZEN.fullmatch(key) and key.endswith("W") for key in model)
    if 2 not in bare:
        yield "no input for the noise level (conditional = False)"
    elif not fourier:
        yield "a positional embedding of time, not a Fourier one (embedding_type)"
    if any("NIN_0" in block for block in blocks):
        yield "DDPM blocks, not BigGAN's (resblock_type)"
    elif resamples and not kernels and not any("Conv2d_0" in module for module in modules):
        yield "no input pyramid (progressive_input = none)"
    if 1 in kernels:
        yield "an input pyramid of skips, not a residual one (progressive_input = input_skip)"
    if 3 in kernels:
        yield "resampling with no FIR filter (fir = False)"
    if bare.count(1) - fourier > 1:
        yield "an output pyramid (progressive)"
    if sum("NIN_3" in module for module in modules) > 1:
        yield "attention outside the bottleneck (attn_resolutions)"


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
        "blocks": min(pyramid | attention) - STEM_MODULE - 2,
    }
