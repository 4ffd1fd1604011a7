"""The numbers of each step of `mcg`: those that a prior learned, or else a rule's."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ctrecon.priors.denoiser import Schedule
from ctrecon.solvers.problem import Problem
from ctrecon.support.tables import Table

# Learned sigmas are stored for the share that about 22 exact views fix of 256 pixels.
USUAL_KNOWN_SHARE, LEAST_KNOWN_SHARE = 0.1, 0.025
PROBE_SPREAD = 0.02
# The settings behind each column of a schedule.
COLUMNS = (
    {"sigma_max", "sigma_min"},
    {"first_noise_share", "last_noise_share"},
    {"gradient_weight"},
    {"momentum"},
    {"spread"},
)


class McgSettings(Table):
    steps: PositiveInt = 32
    sigma_max: PositiveFloat = 0.5
    sigma_min: PositiveFloat | None = None
    first_noise_share: NonNegativeFloat = 1.2
    last_noise_share: NonNegativeFloat = 0.6
    gradient: Literal["carried", "backward"] = "carried"
    # From 2 on, each step overshoots by more than the last.
    gradient_weight: Annotated[float, Field(ge=0, lt=2)] = 1.6
    momentum: Annotated[float, Field(ge=0, lt=1)] | None = None
    contrast_boost: Annotated[float, Field(ge=0, le=1)] = 0.0
    spread: PositiveFloat = 1.8
    cg_steps: PositiveInt = 3
    neighbour_pull: NonNegativeFloat = 0.3

    @property
    def given(self) -> set[str]:
        return {name for name in self.model_fields_set if getattr(self, name) is not None}

    def left_to(self, learned: Collection[Schedule]) -> set[str]:
        """The settings whose values give way to a learned schedule's."""
        if not learned or self.gradient != "carried":
            return set()
        sigmas, *others = COLUMNS
        return (sigmas - self.given).union(*(each for each in others if not each & self.given))


class Step(NamedTuple):
    """Floats, or tensors if learned or per slice."""

    sigma: Any
    noise_share: Any
    gradient_weight: Any
    momentum: Any
    spread: Any


def beside_learned(
    tuned: Mapping[str, Any], schedule: Schedule | None, limited_arc: bool
) -> dict[str, Any]:
    """Of the settings that were tuned by hand, those that a learned schedule does not replace."""
    kept = {name: tuned[name] for name in ("steps", "cg_steps") if name in tuned}
    if schedule and limited_arc:  # a missing wedge fills slowly, and few steps leave it half done
        return {"steps": 2 * len(schedule), "cg_steps": 3 * kept["cg_steps"]}
    return kept | ({"steps": len(schedule)} if schedule else {})


@torch.no_grad()
def difficulty(problem: Problem) -> Tensor | float:
    """The factor on learned sigmas, for all slices or for each, as (batch, 1, 1).

    Errors fall about as the root of the share of an image that the rays fix. That is the share
    of faint white noise that they restore, whatever the geometry and the dose.
    """
    operator, generator = problem.operator, torch.Generator().manual_seed(0)
    probe = torch.randn(1, *operator.image_shape, generator=generator).to(problem.y)
    rays = operator(probe)
    rays = rays if problem.variance is None else rays.expand_as(problem.y)
    restored = replace(problem, y=rays).correction(rays, PROBE_SPREAD, steps=3)
    known = (probe * restored).flatten(1).mean(dim=1).clamp(min=LEAST_KNOWN_SHARE)
    factors = (USUAL_KNOWN_SHARE / known).sqrt()
    is_shared = len(factors) == 1 or operator.is_volume
    return factors.mean().item() if is_shared else factors.view(-1, 1, 1)


def steps_of(
    settings: McgSettings, learned: Iterable[Schedule] = (), factor: Tensor | float = 1
) -> list[Step]:
    """The learned schedule of the nearest length is stretched, and what was set replaces it.

    `factor` scales learned sigmas, but not at an end that was set.
    """
    count, table = settings.steps, by_rule(settings)
    nearest = min(learned, key=lambda rows: abs(np.log(len(rows) / count)), default=None)
    if nearest is None:
        return [Step(*row) for row in table.tolist()]
    given = settings.given
    rows = _with_given(stretched(nearest, count), table, given).tolist()
    powers = np.linspace("sigma_max" not in given, "sigma_min" not in given, count).tolist()
    return [
        Step(sigma * factor**power, *others)
        for (sigma, *others), power in zip(rows, powers, strict=True)
    ]


def by_rule(settings: McgSettings) -> np.ndarray:
    """A short schedule does better to end early and to hurry."""
    count = settings.steps
    momentum = min(0.3, 3 / count) if settings.momentum is None else settings.momentum
    columns = (
        np.geomspace(settings.sigma_max, settings.sigma_min or 0.007 + 0.2 / count, count),
        np.linspace(settings.first_noise_share, settings.last_noise_share, count),
        np.full(count, settings.gradient_weight),
        momentum * (np.arange(count) > 1),
        np.full(count, settings.spread),
    )
    return np.stack(columns, axis=1)


def stretched(rows: Schedule, count: int) -> np.ndarray:
    own, wanted = np.linspace(0, 1, len(rows)), np.linspace(0, 1, count)
    return np.stack([np.interp(wanted, own, column) for column in np.transpose(rows)], axis=1)


def _with_given(learned: np.ndarray, ruled: np.ndarray, given: set[str]) -> np.ndarray:
    ends = [ruled[end, 0] / learned[end, 0] for end in (0, -1)]
    first, last = np.where([name in given for name in ("sigma_max", "sigma_min")], ends, 1)
    learned[:, 0] *= np.geomspace(first, last, len(learned))
    return np.where([False, *(bool(given & each) for each in COLUMNS[1:])], ruled, learned)
