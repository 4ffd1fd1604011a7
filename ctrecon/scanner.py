"""What is known of a scanner, as a value that can be printed, stored and applied to any scan."""

from typing import Literal

from pydantic import Field, PositiveFloat

from ctrecon.options.scan import Corrections

Source = Literal["file", "user", "data"]


class Calibration(Corrections):
    """The scanner's own numbers, beside the corrections that each row of its rays is to get.

    What is None stays as the scan has it. `axis_tilt` is how far the axis' offset grows for each mm
    along z. `scatter_level` is a share and a power, if it is not found anew for each row.
    `sources` says where each value that is not a default came from.
    """

    center_offset_mm: float | None = None
    axis_tilt: float = 0.0
    centering: Literal["astra", "skimage"] = "astra"
    water_attenuation_per_mm: PositiveFloat | None = None
    scatter_level: tuple[float, float] | None = None
    sources: dict[str, Source] = Field(default_factory=dict)

    def knowing(self, source: Source, **values: object) -> "Calibration":
        sources = self.sources | dict.fromkeys(values, source)
        return self.model_copy(update=values | {"sources": sources})

    def facts(self) -> dict[str, str]:
        """Each value with its source."""

        def shown(value: object) -> str:
            values = value if isinstance(value, tuple) else [value]
            return ",".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in values)

        return {name: f"{shown(getattr(self, name))} ({by})" for name, by in self.sources.items()}

    def __str__(self) -> str:
        lines = [f"{name}: {fact}" for name, fact in self.facts().items()]
        return "\n".join(lines) or "The scan is taken as it is."
