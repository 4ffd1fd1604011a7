"""The options that say which slices to take and how they were, or are to be, scanned."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from ctrecon.errors import InputError
from ctrecon.geometry import FanBeam, angles_from_degrees, even_angles_rad
from ctrecon.io.scans.angles import read_angles
from ctrecon.io.scans.geometry_files import FileGeometry, read_geometry
from ctrecon.io.scans.sinograms import DetectorFrame
from ctrecon.scanner import Corrections, Faults

# Those of a typical clinical scanner, for a simulation that names none.
DEFAULT_FAN_DISTANCES_MM = (595.0, 490.6)
FLAG_SUFFIXES = ("_per_mm", "_mm", "_deg")

# The options that describe a bare sinogram, that only simulate, and that only prepare for solving.
SINOGRAM_OPTIONS = {"key", "units", "water_attenuation_per_mm", "flat", "scale", "centering"}
SINOGRAM_OPTIONS |= {"rotation_axis"}
FAULT_OPTIONS = Faults.model_fields.keys() - Corrections.model_fields.keys()
CORRECTION_OPTIONS = Corrections.model_fields.keys() - Faults.model_fields.keys()
SWITCHES = {name for name, field in Corrections.model_fields.items() if field.default is True}
CONE_OPTIONS = {"detector_rows", "row_spacing_mm", "row_offset_mm", "pitch", "depth"}
# What a geometry file, or a scanner's own files, say instead.
ORBIT_OPTIONS = {"detector", "arc_deg", "angles_deg", "clockwise", "row_offset_mm", "pitch"}
ORBIT_OPTIONS |= {"source_distance_mm", "detector_distance_mm"}

PathLike = str | os.PathLike[str]


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    if name in SWITCHES:
        name = f"no_{name}"
    suffix = next((suffix for suffix in FLAG_SUFFIXES if name.endswith(suffix)), "")
    return "--" + name.removesuffix(suffix).replace("_", "-")


class ScanOptions(Faults, Corrections):
    series: PositiveInt | None = None
    slices: str | tuple[int, ...] | None = None
    deidentify: bool = False
    views: PositiveInt | None = None
    size: PositiveInt | tuple[PositiveInt, PositiveInt] | None = None
    ideal: bool = False
    photons: Annotated[float, Field(ge=1, allow_inf_nan=True)] | None = None
    geometry: Literal["parallel", "fan", "cone", "helical"] | None = None
    geometry_file: Path | None = None
    detector: Literal["flat", "curved"] | None = None
    arc_deg: float | None = None
    angles_deg: Path | tuple[float, ...] | None = None
    clockwise: bool = False
    source_distance_mm: PositiveFloat | None = None
    detector_distance_mm: NonNegativeFloat | None = None
    detector_spacing_mm: PositiveFloat | None = None
    center_offset_mm: float | Literal["auto"] | None = None
    detector_rows: PositiveInt | None = None
    row_spacing_mm: PositiveFloat | None = None
    row_offset_mm: float | None = None
    pitch: Annotated[float, Field(ge=-10, le=10)] | None = None
    depth: PositiveInt | None = None
    rotation_axis: Literal["vertical", "horizontal"] | None = None
    pixel_size_mm: PositiveFloat | None = None
    slice_spacing_mm: PositiveFloat | None = None
    units: Literal["hu", "attenuation"] | None = None
    water_attenuation_per_mm: PositiveFloat | None = None
    key: str | None = None
    flat: PositiveFloat | Literal["auto"] | None = None
    scale: PositiveFloat | None = None
    centering: Literal["astra", "skimage"] | None = None

    @field_validator("size", mode="before")
    @classmethod
    def _rows_by_columns(cls, size: Any) -> Any:
        return size.lower().split("x") if isinstance(size, str) and "x" in size.lower() else size

    @field_validator("pitch")
    @classmethod
    def _moves(cls, pitch: float) -> float:
        if abs(pitch) < 0.01:
            raise ValueError("a --pitch of 0 is --geometry cone")
        return pitch

    @model_validator(mode="before")
    @classmethod
    def _none_is_the_default(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        known = cls.model_fields
        return {name: v for name, v in values.items() if v is not None or name not in known}

    @classmethod
    def keywords(cls, without: Collection[str] = ()) -> list[Parameter]:
        """For the signature of a function that takes them as `**options`."""
        types, fields = get_type_hints(cls), cls.model_fields
        names = [
            *cls.__annotations__,
            *(name for name in fields if name not in cls.__annotations__),
        ]
        return [
            Parameter(n, Parameter.KEYWORD_ONLY, default=fields[n].default, annotation=types[n])
            for n in names
            if n not in without
        ]

    @property
    def given(self) -> set[str]:
        return set(self.model_dump(exclude_defaults=True))

    def refuse(self, names: Collection[str], reason: str) -> None:
        """An option that would change nothing is a misunderstanding, so it is never ignored."""
        for name in sorted(self.given.intersection(names)):
            raise InputError(f"{flag(name)} does not apply {reason}; leave it out")

    def faults(self) -> Faults:
        names = set(Faults.model_fields) if self.kvp else FAULT_OPTIONS
        return Faults(**self.model_dump(include=names))

    def corrections(self) -> dict[str, Any]:
        if self.kvp is None and len(self.water_correction) != 1:
            self.refuse(["filtration_mm"], "without a kVp")
        return self.model_dump(include=self.given & Corrections.model_fields.keys())

    def turned(self, angles_rad: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(-angle for angle in angles_rad) if self.clockwise else angles_rad

    def listed_angles_rad(self) -> tuple[float, ...] | None:
        if self.angles_deg is None:
            return None
        self.refuse(["arc_deg"], "beside --angles")
        listed = self.angles_deg
        return angles_from_degrees(read_angles(listed) if isinstance(listed, Path) else listed)

    @property
    def whole_deg(self) -> int:
        return 180 if self.geometry in (None, "parallel") else 360

    @property
    def is_cone(self) -> bool:
        return self.geometry in ("cone", "helical") or self.geometry_file is not None

    def even_angles_rad(self, views: int) -> tuple[float, ...]:
        if self.geometry == "helical" and abs(self.arc_deg or 0) > 360:
            step = math.radians(self.arc_deg or 0) / views
            return tuple(math.fmod(view * step, math.tau) for view in range(views))
        return even_angles_rad(views, self.whole_deg if self.arc_deg is None else self.arc_deg)

    def file_geometry(self, rows: int, detectors: int, frame: DetectorFrame | None) -> FileGeometry:
        assert self.geometry_file is not None
        self.refuse(ORBIT_OPTIONS, "beside --geometry-file")
        if self.geometry in ("parallel", "fan"):
            raise InputError("--geometry-file describes a cone or a helix; leave out --geometry")
        spacing = self.detector_spacing_mm, self.row_spacing_mm
        if frame is None and self.geometry_file.suffix.lower() == ".xml":
            spacing = spacing[0], spacing[1] or spacing[0]
        return read_geometry(self.geometry_file, rows, detectors, frame, spacing)

    def fan(self, *, may_assume: bool) -> FanBeam | None:
        if not self.is_cone:
            self.refuse(CONE_OPTIONS, "without --geometry cone or helical")
        if self.geometry in (None, "parallel"):
            names = ["detector", "source_distance_mm", "detector_distance_mm"]
            self.refuse(names, "without --geometry fan")
            return None
        source, detector = self.source_distance_mm, self.detector_distance_mm
        if None in (source, detector) and not may_assume:
            beam = "fan" if self.geometry == "fan" else "cone"
            raise InputError(
                f"a {beam}-beam sinogram needs --source-distance and --detector-distance"
            )
        return FanBeam(
            DEFAULT_FAN_DISTANCES_MM[0] if source is None else source,
            DEFAULT_FAN_DISTANCES_MM[1] if detector is None else detector,
            curved=self.detector == "curved",
        )


def choose_slices(choice: str | Sequence[int] | None, count: int) -> list[int]:
    """Indices from 0 for numbers and Python-style ranges, such as "0,4,10:20:2"."""
    if choice is None:
        return list(range(count))
    chosen: set[int] = set()
    for part in choice.split(",") if isinstance(choice, str) else map(str, choice):
        try:
            bounds = [int(bound) if bound.strip() else None for bound in part.split(":")]
            found = range(count)[slice(*bounds)] if ":" in part else [range(count)[int(part)]]
        except (ValueError, TypeError):
            raise InputError(
                f"--slices takes numbers and ranges, such as 0,4,10:20, not {part.strip()!r}"
            ) from None
        except IndexError:
            found = []
        if not found:
            raise InputError(f"--slices {part.strip()!r} selects none of slices 0 to {count - 1}")
        chosen.update(found)
    if not chosen:
        raise InputError("no slices were chosen")
    return sorted(chosen)
