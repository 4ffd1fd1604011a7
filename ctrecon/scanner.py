"""What a real scanner does to its rays, as options: the faults to simulate, and their cures."""

import re
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from ctrecon.support.tables import Table

KVP_RANGE = (40, 150)


def _numbers(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return (value,) if isinstance(value, int | float) else value


class Beam(Table):
    """`filtration_mm` of aluminium; several values run from the detector's middle to its ends."""

    filtration_mm: Annotated[
        tuple[Annotated[NonNegativeFloat, Field(le=200)], ...],
        BeforeValidator(_numbers),
        Field(min_length=1),
    ] = (6.0,)


class Faults(Beam):
    """`scatter` is a share of the mean primary signal behind the patient."""

    kvp: Annotated[float, Field(ge=KVP_RANGE[0], le=KVP_RANGE[1])] | None = None
    scatter: Annotated[float, Field(ge=0, le=2)] = 0.0
    gain_error: Annotated[float, Field(ge=0, le=1)] = 0.0
    detectors: PositiveInt | None = None


class Corrections(Beam):
    """`water_correction` is a kVp, or a polynomial's coefficients from the constant up."""

    channel_correction: bool = True
    scatter_correction: bool = False
    water_correction: Annotated[tuple[float, ...], BeforeValidator(_numbers)] = ()
    binning: PositiveInt | None = None
    truncation_correction: bool = True
    metal_correction: bool = True

    @field_validator("water_correction", mode="before")
    @classmethod
    def _without_unit(cls, value: Any) -> Any:
        return re.sub(r"(?i)kvp?\s*$", "", value) if isinstance(value, str) else value or ()

    @model_validator(mode="after")
    def _check_water(self) -> Self:
        values = self.water_correction
        is_kvp = len(values) == 1 and KVP_RANGE[0] <= values[0] <= KVP_RANGE[1]
        if values and not is_kvp and not (len(values) > 1 and abs(values[0]) < 0.1 < values[1]):
            raise ValueError(
                f"--water-correction takes a kVp from {KVP_RANGE[0]} to {KVP_RANGE[1]}, or a "
                "polynomial's coefficients from the constant up, such as 0,0.91,0.008"
            )
        return self
