"""The numbers of each step of `mcg`: those that a prior learned, or else a rule's."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from ctrecon.priors.denoiser import Schedule
from ctrecon.support.tables import Table

STEPS_AN_AVERAGED_STEP = 6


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


class Step(NamedTuple):
    """Floats, or tensors while they are learned. `result_share` is this step's part in the mean."""

    sigma: Any
    noise_share: Any
    gradient_weight: Any
    momentum: Any
    spread: Any
    result_share: float


def beside_learned(tuned: Mapping[str, Any], schedule: Schedule | None) -> dict[str, Any]:
    """Of the settings that were tuned by hand, those that a learned schedule does not replace."""
    kept = {name: tuned[name] for name in ("steps", "cg_steps") if name in tuned}
    return kept | ({"steps": len(schedule)} if schedule else {})


def steps_of(settings: McgSettings, learned: Iterable[Schedule] = ()) -> list[Step]:
    """The learned schedule of the nearest length is stretched, and what was set replaces it."""
    count, table = settings.steps, by_rule(settings)
    nearest = min(learned, key=lambda rows: abs(np.log(len(rows) / count)), default=None)
    averaged = max(1, count // STEPS_AN_AVERAGED_STEP)
    if nearest and settings.gradient == "carried":
        table, averaged = _with_given(stretched(nearest, count), table, settings), 1
    shares = [(step >= count - averaged) / averaged for step in range(count)]
    return [Step(*row, share) for row, share in zip(table.tolist(), shares, strict=True)]  # type: ignore[call-arg]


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


def _with_given(learned: np.ndarray, ruled: np.ndarray, settings: McgSettings) -> np.ndarray:
    given = {name for name in settings.model_fields_set if getattr(settings, name) is not None}
    ends = [ruled[end, 0] / learned[end, 0] for end in (0, -1)]
    first, last = np.where([name in given for name in ("sigma_max", "sigma_min")], ends, 1)
    learned[:, 0] *= np.geomspace(first, last, len(learned))
    names = {"first_noise_share", "last_noise_share"}, {"gradient_weight"}, {"momentum"}, {"spread"}
    return np.where([False, *(bool(given & each) for each in names)], ruled, learned)
