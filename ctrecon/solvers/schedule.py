"""The numbers of each step of `mcg`: those that a prior learned, or else a rule's."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.grids import Region
from ctrecon.operators.filters import is_limited_arc
from ctrecon.operators.linear import Operator
from ctrecon.operators.transform import Radon
from ctrecon.priors.denoiser import Denoiser, LearnedSteps
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table

# Learned sigmas are stored for the share that about 22 exact views fix of 256 pixels.
USUAL_KNOWN_SHARE, LEAST_KNOWN_SHARE = 0.1, 0.025
PROBE_SPREAD = 0.02
FEWEST_FIELD_STEPS = 12
# The rule's steps add noise, which the mean of the last few cancels.
STEPS_AN_AVERAGED_STEP = 6
# The settings behind each column of a table of steps, after its sigmas.
COLUMNS = {"first_noise_share", "last_noise_share"}, {"gradient_weight"}, {"momentum"}, {"spread"}


class McgSettings(Table):
    """What is left as None is decided by the `schedule` of that name."""

    schedule: Literal["fast", "default", "best"] = "default"
    steps: PositiveInt | None = None
    sigma_max: PositiveFloat | None = None
    sigma_min: PositiveFloat | None = None
    first_noise_share: NonNegativeFloat | None = None
    last_noise_share: NonNegativeFloat | None = None
    gradient: Literal["carried", "backward"] = "carried"
    # From 2 on, each step overshoots by more than the last.
    gradient_weight: Annotated[float, Field(ge=0, lt=2)] | None = None
    momentum: Annotated[float, Field(ge=0, lt=1)] | None = None
    spread: PositiveFloat | None = None
    cg_steps: PositiveInt | None = None
    neighbour_pull: NonNegativeFloat | None = None


class Step(NamedTuple):
    """Floats, or tensors if they are being learned or differ between slices."""

    sigma: Any
    noise_share: Any
    gradient_weight: Any
    momentum: Any
    spread: Any


@dataclass(frozen=True)
class Schedule:
    """The result is the mean of the last `averaged` steps. With `hints`, the prior is `Hinted`."""

    steps: list[Step]
    cg_steps: int
    averaged: int = 1
    hints: bool = False


class Rule(NamedTuple):
    """The settings that were tuned by hand."""

    steps: int = 32
    sigma_max: float = 0.5
    sigma_min: float | None = None
    first_noise_share: float = 1.2
    last_noise_share: float = 0.6
    gradient_weight: float = 1.6
    momentum: float | None = None
    spread: float = 1.8
    cg_steps: int = 3

    def table(self) -> np.ndarray:
        """A short schedule does better to end early and to hurry."""
        count = self.steps
        momentum = min(0.3, 3 / count) if self.momentum is None else self.momentum
        columns = (
            np.geomspace(self.sigma_max, self.sigma_min or 0.007 + 0.2 / count, count),
            np.linspace(self.first_noise_share, self.last_noise_share, count),
            np.full(count, self.gradient_weight),
            momentum * (np.arange(count) > 1),
            np.full(count, self.spread),
        )
        return np.stack(columns, axis=1)


RULES = {
    "fast": Rule(steps=8, gradient_weight=1.8, spread=1.2),
    "default": Rule(),
    "best": Rule(steps=48),
}


def schedule_for(problem: Problem, prior: Denoiser, settings: McgSettings) -> Schedule:
    """Steps and hints are learned on CT scans with the carried gradient, and suit no other."""
    is_ct = isinstance(problem.operator, Radon)
    given = settings.model_dump(include=set(Rule._fields), exclude_none=True)
    own = prior.schedules.get(settings.schedule) if is_ct else None
    rule = rule_for(problem.operator, settings.schedule, own)._replace(**given)
    is_as_trained = is_ct and settings.gradient == "carried"
    if is_as_trained and prior.schedules:
        table = _with_given(stretched(prior.schedules.values(), rule.steps), rule.table(), given)
        steps, averaged = scaled(table.tolist(), difficulty(problem), given), 1
    else:
        steps = [Step(*row) for row in rule.table().tolist()]
        averaged = max(1, rule.steps // STEPS_AN_AVERAGED_STEP)
    return Schedule(steps, rule.cg_steps, averaged, hints=is_as_trained and prior.takes_hints)


def rule_for(operator: Operator, name: str = "default", own: LearnedSteps | None = None) -> Rule:
    """A prior's `own` steps of that name decide how many there are."""
    rule = RULES[name]._replace(steps=len(own)) if own else RULES[name]
    if not isinstance(operator, Radon):
        return rule
    if isinstance(operator.grid, Region):  # its short rays let in more noise than few steps remove
        rule = rule._replace(steps=max(rule.steps, FEWEST_FIELD_STEPS))
    if not is_limited_arc(operator.geometry):
        return rule._replace(cg_steps=5) if operator.is_volume else rule
    # The data leave coarse shapes open, and a missing wedge fills slowly.
    rule = rule._replace(sigma_max=0.7, cg_steps=6)
    return rule._replace(steps=2 * rule.steps, cg_steps=18) if own else rule


@torch.no_grad()
def difficulty(problem: Problem) -> Tensor | float:
    """The factor on learned sigmas: one for all slices, or a tensor with one for each.

    Errors fall about as the root of the share of an image that the rays fix. That is the share
    of faint white noise that they restore, whatever the geometry and the dose.
    """
    operator, generator = problem.operator, torch.Generator().manual_seed(0)
    probe = torch.randn(1, *operator.image_shape, generator=generator).to(problem.y)
    rays = operator(probe)
    rays = rays if problem.variance is None else rays.expand_as(problem.y)
    restored = replace(problem, y=rays).correction(rays, PROBE_SPREAD, steps=3)
    known = (problem.inner(probe, restored) / probe.numel()).clamp(min=LEAST_KNOWN_SHARE)
    factors = (USUAL_KNOWN_SHARE / known).sqrt()
    return factors.item() if factors.numel() == 1 else factors


def scaled(rows: Any, factor: Tensor | float, given: Collection[str] = ()) -> list[Step]:
    """`factor` scales the sigmas of a table of steps, but not at an end that was `given`."""
    powers = np.linspace("sigma_max" not in given, "sigma_min" not in given, len(rows)).tolist()
    return [
        Step(sigma * factor**power, *others)
        for (sigma, *others), power in zip(rows, powers, strict=True)
    ]


def stretched(learned: Collection[LearnedSteps], count: int) -> np.ndarray:
    """The learned table of the nearest length, interpolated to `count` steps."""
    rows = min(learned, key=lambda rows: abs(np.log(len(rows) / count)))
    own, wanted = np.linspace(0, 1, len(rows)), np.linspace(0, 1, count)
    return np.stack([np.interp(wanted, own, column) for column in np.transpose(rows)], axis=1)


def _with_given(learned: np.ndarray, ruled: np.ndarray, given: Collection[str]) -> np.ndarray:
    ends = [ruled[end, 0] / learned[end, 0] for end in (0, -1)]
    first, last = np.where([name in given for name in ("sigma_max", "sigma_min")], ends, 1)
    learned[:, 0] *= np.geomspace(first, last, len(learned))
    return np.where([False, *(not each.isdisjoint(given) for each in COLUMNS)], ruled, learned)
