"""From what the user names to a prior."""

from os import PathLike
from pathlib import Path

import torch

from ctrecon.bundled import BUNDLED
from ctrecon.errors import InputError
from ctrecon.io.models.diffusers_model import is_diffusers_source
from ctrecon.priors.diffusers_prior import DiffusersPrior
from ctrecon.priors.prior import Prior, read_network
from ctrecon.support.devices import choose_device
from ctrecon.support.notes import notes


def load_prior(
    path: str | Path | None = None,
    *,
    hu_range: tuple[float, float] | None = None,
    device: str = "auto",
    compile: bool = False,
) -> Prior:
    """Load a prior once, for many calls.

    path: Weights, a diffusers pipeline, "bundled-ncsnpp" or "bundled-colour". Default: "bundled".
    hu_range: The HU of black and white, for a score_sde checkpoint or a grey diffusers model.
    device: auto, cpu, cuda, cuda:1, mps and so on.
    compile: Use `torch.compile` where that works.
    """
    chosen = choose_device(device)
    if path is not None and str(path) not in BUNDLED and is_diffusers_source(Path(path)):
        prior: Prior = DiffusersPrior(Path(path), hu_range, chosen)
    else:
        prior = Prior(*read_network(path, hu_range), chosen)
    if compile and _can_compile(chosen):
        prior.network.compile()
    return prior


def as_prior(
    prior: str | PathLike[str] | Prior, hu_range: tuple[float, float] | None, device: str
) -> Prior:
    """What a command was given as its prior, loaded unless it is already."""
    if isinstance(prior, Prior):
        if hu_range is not None:
            raise InputError("the prior is loaded already; give its HU range to load_prior")
        return prior
    if not isinstance(prior, str | PathLike):
        raise InputError(
            f"the prior must be a path or come from load_prior, and is a {type(prior).__name__}; "
            "a Denoiser of your own goes to solve"
        )
    return load_prior(Path(prior), hu_range=hu_range, device=device)


def _can_compile(device: torch.device) -> bool:
    """Compiling is lazy, so a missing compiler would otherwise show in the middle of a solver."""
    try:
        torch.compile(lambda x: x.sin() + 1)(torch.zeros(2, device=device))
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        notes.warning("the prior runs uncompiled, since torch.compile failed: %s", cause)
        return False
    return True
