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
from ctrecon.priors.sliced import FewAtOnce, SliceBySlice
from ctrecon.priors.turned import Turned
from ctrecon.solvers.methods.art import ArtSettings, art
from ctrecon.solvers.methods.cgan import CganSettings, cgan
from ctrecon.solvers.methods.ddrm import DdrmSettings, ddrm
from ctrecon.solvers.methods.dds import DdsSettings, dds
from ctrecon.solvers.methods.fbp import FbpSettings, fbp
from ctrecon.solvers.methods.fista_tv import FistaTvSettings, fista_tv
from ctrecon.solvers.methods.mcg import mcg
from ctrecon.solvers.methods.mcg_pc import McgPcSettings, mcg_pc
from ctrecon.solvers.methods.mcg_vp import (
    DpsSettings,
    McgVpSettings,
    ScoreSdeSettings,
    dps,
    mcg_vp,
    score_sde,
)
from ctrecon.solvers.methods.repaint import RepaintSettings, repaint
from ctrecon.solvers.methods.score_ct import ScoreCtSettings, score_ct
from ctrecon.solvers.methods.sin_4c_prn import Sin4cPrnSettings, sin_4c_prn
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.schedule import McgSettings, beside_learned
from ctrecon.solvers.supervised.trained import BASELINES, Trained, find_trained
from ctrecon.support.tables import Table, suggestion

PRESETS = ("fast", "default", "best")


@dataclass(frozen=True)
class Preset:
    """Settings that differ from the defaults, and how many runs of a sampler to average."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    runs: int = 1


@dataclass(frozen=True)
class Method:
    """`fits_model` is for methods that fit the pixel model to the data, unlike a formula.

    `limited_arc` holds the settings that change when a wedge of angles is missing, and `cone` those
    for a cone's rays. `learned` replaces tuned settings for a prior that brings its own.
    """

    function: Callable[..., Tensor]
    settings: type[Table]
    presets: Mapping[str, Preset] = field(default_factory=dict)
    uses_prior: bool = False
    fits_model: bool = True
    limited_arc: Mapping[str, Any] = field(default_factory=dict)
    cone: Mapping[str, Any] = field(default_factory=dict)
    learned: Callable[..., dict[str, Any]] | None = None


FEWER_VP_STEPS = {"fast": Preset({"steps": 200})}
METHODS = {
    "mcg": Method(
        mcg,
        McgSettings,
        {
            "fast": Preset({"steps": 8, "gradient_weight": 1.8, "spread": 1.2}),
            "best": Preset({"steps": 48}, runs=4),
        },
        uses_prior=True,
        # The data then leave coarse shapes open, and the consistency step converges slowly.
        limited_arc={"sigma_max": 0.7, "cg_steps": 6},
        cone={"cg_steps": 5},
        learned=beside_learned,
    ),
    "mcg-pc": Method(mcg_pc, McgPcSettings, {"fast": Preset({"steps": 500})}, uses_prior=True),
    "score-ct": Method(
        score_ct, ScoreCtSettings, {"fast": Preset({"steps": 500})}, uses_prior=True
    ),
    "dds": Method(
        dds,
        DdsSettings,
        {"fast": Preset({"steps": 20}), "best": Preset({"steps": 100}, runs=4)},
        uses_prior=True,
    ),
    "mcg-vp": Method(mcg_vp, McgVpSettings, FEWER_VP_STEPS, uses_prior=True),
    "score-sde": Method(score_sde, ScoreSdeSettings, FEWER_VP_STEPS, uses_prior=True),
    "dps": Method(dps, DpsSettings, FEWER_VP_STEPS, uses_prior=True),
    "repaint": Method(repaint, RepaintSettings, {"fast": Preset({"steps": 50})}, uses_prior=True),
    "ddrm": Method(ddrm, DdrmSettings, {"best": Preset({"steps": 100})}, uses_prior=True),
    "fbp": Method(fbp, FbpSettings, fits_model=False),
    "art": Method(
        art, ArtSettings, {"fast": Preset({"steps": 100}), "best": Preset({"steps": 1000})}
    ),
    "fista-tv": Method(
        fista_tv,
        FistaTvSettings,
        {"fast": Preset({"steps": 150}), "best": Preset({"steps": 1500, "strength": 3e-5})},
    ),
    "cgan": Method(cgan, CganSettings, fits_model=False),
    "sin-4c-prn": Method(sin_4c_prn, Sin4cPrnSettings, fits_model=False),
}


@dataclass(frozen=True)
class Solver:
    """A method with its settings decided."""

    name: str
    settings: Table
    runs: int = 1
    trained: Trained | None = field(default=None, repr=False)
    preset: str = "default"
    given: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @staticmethod
    def choose(
        name: str = "mcg", preset: str = "default", settings: Mapping[str, Any] | None = None
    ) -> "Solver":
        if name not in METHODS:
            raise InputError(f"unknown method {name!r}; {suggestion(name, METHODS)}")
        if preset not in PRESETS:
            raise InputError(f"unknown preset {preset!r}; {suggestion(preset, PRESETS)}")
        chosen = METHODS[name].presets.get(preset, Preset())
        values = {**chosen.settings, **(settings or {})}
        parsed = METHODS[name].settings.parse(values, f"settings of {name}")
        return Solver(name, parsed, chosen.runs, preset=preset, given=settings or {})

    def suited(
        self, prior: Denoiser | None, *, limited_arc: bool = False, cone: bool = False
    ) -> "Solver":
        """To a CT scan and its prior. Settings that were given explicitly stay as they are."""
        method = METHODS[self.name]
        tuned = {**(method.cone if cone else {}), **(method.limited_arc if limited_arc else {})}
        tuned |= method.presets.get(self.preset, Preset()).settings
        if method.learned and prior and prior.schedules:
            tuned = method.learned(tuned, prior.schedules.get(self.preset), limited_arc)
        return replace(self, settings=method.settings.parse({**tuned, **self.given}, self.name))

    def with_network(self, trained: Trained) -> "Solver":
        return replace(self, trained=trained)

    def with_weights(
        self, weights: Path | None, operator: Operator, device: torch.device
    ) -> "Solver":
        """A supervised method takes the weights that fit `operator`; any other needs none."""
        if not self.supervised:
            return self
        if operator.is_volume:
            raise InputError(f"{self.name} takes single slices, and no cone-beam or helical scan")
        return self.with_network(find_trained(self.name, weights, operator, device))

    @property
    def supervised(self) -> bool:
        return self.name in BASELINES

    @property
    def uses_prior(self) -> bool:
        return METHODS[self.name].uses_prior

    @property
    def fits_model(self) -> bool:
        return METHODS[self.name].fits_model

    def __call__(self, problem: Problem, prior: Denoiser | None, noise: Noise) -> Tensor:
        """One run."""
        function = METHODS[self.name].function
        if self.supervised:
            if self.trained is None:
                raise InputError(f"{self.name} needs weights")
            return function(problem, self.trained, self.settings)
        if not self.uses_prior:
            return function(problem, self.settings)
        if prior is None:
            raise InputError(f"{self.name} needs a prior")
        if problem.operator.is_volume:
            prior = SliceBySlice(Turned(FewAtOnce(prior), noise.run))
        else:
            prior = Turned(prior, noise.run)
        return function(problem, prior, self.settings, noise)
