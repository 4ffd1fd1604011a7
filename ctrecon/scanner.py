"""What is known of a scanner, as a value that can be printed, stored and applied to any scan."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from ctrecon.options.scan import Corrections

Source = Literal["file", "user", "data"]

# These describe one scan and not its scanner, so they are found anew for each.
OF_ONE_SCAN = {"views_first", "includes_end", "wobble_mm", "blank_views"}
OF_ONE_SCAN |= {"air_level", "scatter_share", "scatter_power"}
MOST_SHOWN = 8


class Calibration(Corrections):
    """The scanner's own numbers, beside the corrections that each row of its rays is to get.

    What is None stays as the scan has it. `sources` says where each value that is not a default
    came from.

    views_first: The array's first axis counts views, and its second the detector's rows.
    roll_deg: How far the detector is turned in its plane, so that the axis' offset grows along z.
    includes_end: The last view is at the end of the arc, and so repeats the first of a whole turn.
    turns_back: The gantry turns the other way, or the columns run the other way.
    distance_factor: Multiplies both of a fan's distances, and so narrows it.
    rows_reversed: A helix's rows run against its pitch.
    wobble_mm: How far each view's axis lies past the usual one.
    blank_views: Those that are left out.
    shadow_columns, shadow_rows: How many lie in the collimator's shadow, at each end.
    dead_channels, pixel_errors: Of the pixels that are left; the latter as line integrals.
    air_level, air_profile: What air reads: a level, and a polynomial from end to end.
    scale: What turns sums per pixel into line integrals.
    scatter_share, scatter_power: As `scatter.level` takes them.
    hardening, bow_tie: A ray p gains hardening times p^2, and up to bow_tie times p off the axis.
        They stand in for the filtration of a kVp that was named without one.
    water_level: What water then reads, over what it should.
    """

    views_first: bool = False
    center_offset_mm: float | None = None
    roll_deg: float = 0.0
    gantry_arc_deg: PositiveFloat | None = None
    includes_end: bool = False
    turns_back: bool = False
    distance_factor: PositiveFloat = 1.0
    helix_pitch: float | None = None
    rows_reversed: bool = False
    wobble_mm: tuple[float, ...] = ()
    centering: Literal["astra", "skimage"] = "astra"
    blank_views: tuple[NonNegativeInt, ...] = ()
    shadow_columns: tuple[NonNegativeInt, NonNegativeInt] = (0, 0)
    shadow_rows: tuple[NonNegativeInt, NonNegativeInt] = (0, 0)
    dead_channels: tuple[NonNegativeInt, ...] = ()
    pixel_errors: tuple[tuple[float, ...], ...] = Field(default=(), repr=False)
    air_level: float = 0.0
    air_profile: tuple[float, ...] = ()
    scale: PositiveFloat | None = None
    water_attenuation_per_mm: PositiveFloat | None = None
    scatter_share: NonNegativeFloat = 0.0
    scatter_power: float = 1.0
    hardening: NonNegativeFloat = 0.0
    bow_tie: NonNegativeFloat = 0.0
    water_level: PositiveFloat = 1.0
    sources: dict[str, Source] = Field(default_factory=dict)

    @property
    def bends_rays(self) -> bool:
        return any((self.scale, self.scatter_share, self.hardening, self.water_correction))

    def knowing(self, source: Source, **values: object) -> "Calibration":
        sources = self.sources | dict.fromkeys(values, source)
        return self.model_copy(update=values | {"sources": sources})

    def with_views(self, views: Sequence[int]) -> "Calibration":
        wobble_mm = self.wobble_mm and tuple(self.wobble_mm[view] for view in views)
        return self.model_copy(update={"wobble_mm": wobble_mm})

    def facts(self) -> dict[str, str]:
        """Each value with its source."""

        def shown(value: object) -> str:
            values = value if isinstance(value, tuple) else (value,)
            if (count := np.size(values)) > MOST_SHOWN:
                return f"{count} values"
            return ",".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in values)

        return {name: f"{shown(getattr(self, name))} ({by})" for name, by in self.sources.items()}

    def __str__(self) -> str:
        lines = [f"{name}: {fact}" for name, fact in self.facts().items()]
        return "\n".join(lines) or "The scan is taken as it is."
