"""What is known of a scanner, as a value that can be printed, stored and applied to any scan."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from ctrecon.options.scan import Corrections

Source = Literal["file", "user", "data"]

# These describe one scan and not its scanner, so they are found anew for each.
OF_ONE_SCAN = {"views_first", "includes_end", "wobble_mm", "blank_views"}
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
    scatter_level: A share and a power, if it is not found anew for each row.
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
    scale: PositiveFloat | None = None
    water_attenuation_per_mm: PositiveFloat | None = None
    scatter_level: tuple[float, float] | None = None
    sources: dict[str, Source] = Field(default_factory=dict)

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
            if len(values) > MOST_SHOWN:
                return f"{len(values)} values"
            return ",".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in values)

        return {name: f"{shown(getattr(self, name))} ({by})" for name, by in self.sources.items()}

    def __str__(self) -> str:
        lines = [f"{name}: {fact}" for name, fact in self.facts().items()]
        return "\n".join(lines) or "The scan is taken as it is."
