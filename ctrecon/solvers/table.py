"""The one table of methods, which feeds the Python API, the command line and the benchmark."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.operators.linear import Operator
from ctrecon.priors.denoiser import Denoiser
from ctrecon.priors.sliced import SliceBySlice
from ctrecon.solvers.methods.art import ArtSettings, art
from ctrecon.solvers.methods.cgan import CganSettings, cgan
from ctrecon.solvers.methods.ddrm import DdrmSettings, ddrm
from ctrecon.solvers.methods.dds import DdsSettings, dds
from ctrecon.solvers.methods.fbp import FbpSettings, fbp
from ctrecon.solvers.methods.fista_tv import FistaTvSettings, fista_tv
from ctrecon.solvers.methods.mcg import mcg
from ctrecon.solvers.methods.mcg_pc import MCG_PC_ON_CT, McgPcSettings, mcg_pc
from ctrecon.solvers.methods.mcg_vp import (
    DpsSettings,
    McgVpSettings,
    ScoreSdeSettings,
    dps,
    mcg_vp,
    score_sde,
)
from ctrecon.solvers.methods.repaint import RepaintSettings, repaint
from ctrecon.solvers.methods.score_ct import SCORE_CT_ON_CT, ScoreCtSettings, score_ct
from ctrecon.solvers.methods.sin_4c_prn import Sin4cPrnSettings, sin_4c_prn
from ctrecon.solvers.methods.smoothing import (
    GaussianSettings,
    NlmSettings,
    TvSettings,
    gaussian,
    nlm,
    tv,
)
from ctrecon.solvers.methods.unet import UnetSettings, unet
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.schedule import McgSettings
from ctrecon.solvers.supervised.trained import BASELINES, Trained, find_trained
from ctrecon.support.tables import Table, suggestion

PRESETS = ("fast", "default", "best", "paper")


@dataclass(frozen=True)
class Preset:
    """Settings that differ from the defaults, and how many runs of a sampler to average."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    runs: int = 1


@dataclass(frozen=True)
class Method:
    """`fits_model` is for methods that fit the pixel model to the data, unlike a formula.

    The settings' defaults serve a missing preset, except `paper`, which is refused. On a CT scan,
    the presets `on_ct` replace the others. `strength` is the default share of the noise that goes.
    """

    function: Callable[..., Tensor]
    settings: type[Table]
    presets: Mapping[str, Preset] = field(default_factory=dict)
    on_ct: Mapping[str, Preset] = field(default_factory=dict)
    strength: float = 1.0
    uses_prior: bool = False
    fits_model: bool = True
    couples_slices: bool = False


def _steps(**counts: int) -> dict[str, Preset]:
    return {name: Preset({"steps": count}) for name, count in counts.items()}


def _tuned(settings: Mapping[str, Any]) -> dict[str, Preset]:
    fewer = {**settings, "steps": settings["steps"] // 2}
    return {"fast": Preset(fewer), "default": Preset(settings), "best": Preset(settings, runs=4)}


PAPER = {"paper": Preset()}
METHODS = {
    "mcg": Method(
        mcg,
        McgSettings,
        {"fast": Preset({"schedule": "fast"}), "best": Preset({"schedule": "best"}, runs=4)},
        uses_prior=True,
        couples_slices=True,
    ),
    "mcg-pc": Method(
        mcg_pc, McgPcSettings, PAPER | _steps(fast=500), _tuned(MCG_PC_ON_CT), uses_prior=True
    ),
    "score-ct": Method(
        score_ct, ScoreCtSettings, PAPER | _steps(fast=500), _tuned(SCORE_CT_ON_CT), uses_prior=True
    ),
    "dds": Method(
        dds,
        DdsSettings,
        _steps(fast=20) | {"best": Preset({"steps": 100}, runs=4)},
        uses_prior=True,
    ),
    "mcg-vp": Method(mcg_vp, McgVpSettings, PAPER | _steps(fast=200), uses_prior=True),
    "score-sde": Method(score_sde, ScoreSdeSettings, PAPER | _steps(fast=200), uses_prior=True),
    "dps": Method(dps, DpsSettings, _steps(fast=200), uses_prior=True),
    "repaint": Method(repaint, RepaintSettings, PAPER | _steps(fast=50), uses_prior=True),
    "ddrm": Method(ddrm, DdrmSettings, PAPER | _steps(best=100), uses_prior=True),
    "fbp": Method(fbp, FbpSettings, PAPER, fits_model=False),
    "art": Method(art, ArtSettings, _steps(fast=100, best=1000)),
    "fista-tv": Method(
        fista_tv,
        FistaTvSettings,
        {
            "fast": Preset({"steps": 150}),
            "best": Preset({"steps": 1500, "strength": 3e-5}),
            "paper": Preset({"strength": 1e-3}),
        },
    ),
    "cgan": Method(cgan, CganSettings, PAPER, fits_model=False),
    "sin-4c-prn": Method(sin_4c_prn, Sin4cPrnSettings, PAPER, fits_model=False),
}
# For the problem whose operator is the identity.
DENOISERS = {
    "unet": Method(
        unet, UnetSettings, {"best": Preset({"passes": 8})}, strength=0.6, uses_prior=True
    ),
    "gaussian": Method(gaussian, GaussianSettings),
    "tv": Method(tv, TvSettings),
    "nlm": Method(nlm, NlmSettings),
}


@dataclass(frozen=True)
class Solver:
    """A method, ours or a user's, with its settings decided."""

    name: str
    method: Method = field(repr=False)
    settings: Table
    runs: int = 1
    preset: str = "default"
    strength: float = 1.0
    trained: Trained | None = field(default=None, repr=False)

    @staticmethod
    def choose(
        name: str = "mcg",
        preset: str = "default",
        settings: Mapping[str, Any] | None = None,
        *,
        is_ct: bool = True,
        strength: float | None = None,
        among: Mapping[str, Method] = METHODS,
    ) -> "Solver":
        if name not in among and name in METHODS | DENOISERS:
            command = "reconstruct" if name in METHODS else "denoise"
            raise InputError(
                f"{name} is a method of `ctrecon {command}`; use that, or leave it out"
            )
        if name not in among:
            raise InputError(f"unknown method {name!r}; {suggestion(name, among)}")
        if name == "fbp" and strength is not None:
            raise InputError("fbp takes no noise away; leave out --strength")
        if preset not in PRESETS:
            raise InputError(f"unknown preset {preset!r}; {suggestion(preset, PRESETS)}")
        method = among[name]
        presets = {**method.presets, **(method.on_ct if is_ct else {})}
        if preset == "paper" and preset not in presets:
            raise InputError(
                f"the MCG paper has no settings for {name}; its own sampler is --method mcg-pc"
            )
        chosen = presets.get(preset, Preset())
        values = method.settings.parse(
            {**chosen.settings, **(settings or {})}, f"settings of {name}"
        )
        strength = method.strength if strength is None else strength
        return Solver(name, method, values, chosen.runs, preset, strength)

    def with_network(self, trained: Trained) -> "Solver":
        return replace(self, trained=trained)

    def with_weights(
        self, weights: Path | None, operator: Operator, device: torch.device
    ) -> "Solver":
        """A supervised method takes the weights that fit `operator`; any other needs none."""
        if not self.supervised:
            return self
        return self.with_network(find_trained(self.name, weights, operator, device))

    @property
    def supervised(self) -> bool:
        return self.name in BASELINES

    @property
    def uses_prior(self) -> bool:
        return self.method.uses_prior

    @property
    def fits_model(self) -> bool:
        return self.method.fits_model

    def __call__(self, problem: Problem, prior: Denoiser | None, noise: Noise) -> Tensor:
        """One run."""
        function = self.method.function
        if self.name in METHODS and self.uses_prior and prior and prior.for_low_dose:
            raise InputError("those weights are for `ctrecon denoise`; give a prior, or none")
        if self.supervised:
            if self.trained is None:
                raise InputError(f"{self.name} needs weights")
            return function(problem, self.trained, self.settings)
        if not self.uses_prior:
            return function(problem, self.settings)
        if prior is None:
            raise InputError(f"{self.name} needs a prior")
        sliced = SliceBySlice(prior, noise.run, problem.neighbours)
        return function(problem, sliced, self.settings, noise)
