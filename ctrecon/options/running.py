"""The options that say how to solve, on what, and where the result may go."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import PositiveInt

from ctrecon.options.declaring import Options, option
from ctrecon.support.tables import Share


class MethodChoice(Options):
    title = "The method"

    method: str = option(
        "mcg", "mcg, mcg-pc, score-ct, dds, fbp, art, fista-tv, cgan, sin-4c-prn and more."
    )
    preset: str = option("default", "fast, default, best, or paper for the MCG paper's settings.")
    settings: Mapping[str, Any] | None = option(
        None, "The method's settings to change, by name.", flag="--set"
    )


class PriorChoice(Options):
    title = "The method"

    prior: Any = option(
        None,
        "The network: your weights, bundled-ncsnpp, a score_sde checkpoint or a diffusers model.",
        metavar="PATH",
    )
    prior_range: tuple[float, float] | None = option(
        None, "The HU of black and white, for a prior that does not say.", metavar="LOW HIGH"
    )


class Strength(Options):
    title = "The method"

    strength: Share | None = option(
        None,
        "How much of the noise goes, from 0 to 1. Default: 1, or 0.6 for denoise's unet.",
        metavar="SHARE",
    )


class Weights(Options):
    title = "The method"

    weights: Path | None = option(None, "The weights of cgan and sin-4c-prn, or a folder of them.")


class Sampling(Options):
    title = "The method"

    samples: PositiveInt = option(
        1, "Average so many runs. More than one also maps each pixel's expected error."
    )
    check: bool = option(False, "Find how much of a faint lesion's contrast this scan keeps.")
    volume: bool = option(True, "Let close neighbouring slices inform each other.")


class Seeded(Options):
    seed: int = option(0, "The seed of all random numbers. Default: 0.")


class Device(Options):
    device: str = option("auto", "Where to compute: auto, cpu, cuda, cuda:1, mps and so on.")


class Sharded(Device):
    shard: tuple[int, int] = option(
        (0, 1),
        "Do only part K of N, counting from 0. It is for job arrays; torchrun needs none.",
        metavar="K/N",
    )


class Sharing(Sharded):
    backend: str = option("auto", "The projector: auto, torch or astra.")


class Overwriting(Options):
    overwrite: bool = option(False, "Replace an existing output.")


class Watched(Options):
    progress: Callable[[float, float], None] | None = option(
        None, "Is called with the work done and the total."
    )
