"""Options that several commands share."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ctrecon.errors import InputError
from ctrecon.keywords import MEANING


def option(keyword: str, *flags: str, **details: Any) -> Any:
    """With the help that the function's keyword has."""
    unit: dict[str, Any] = {"metavar": "MM"} if keyword.endswith("_mm") else {}
    return Option(*flags, help=MEANING[keyword], **unit | details)


_cone = partial(option, rich_help_panel="Cone beam and helix")
_fault = partial(option, rich_help_panel="Faults to simulate")
_correction = partial(option, rich_help_panel="Preparing measurements")

Overwrite = Annotated[bool, option("overwrite", "--overwrite")]
Names = Annotated[
    bool, Option("--list-skipped", help="List skipped files, whose paths may identify.")
]
Seed = Annotated[int, option("seed")]
Preset = Annotated[str, option("preset")]
Device = Annotated[str, option("device")]
Backend = Annotated[str, option("backend")]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting. Repeatable.")
]
PriorFile = Annotated[Path | None, option("prior", "--prior")]
Weights = Annotated[Path | None, option("weights", metavar="PATH")]
HuRange = Annotated[tuple[float, float] | None, option("prior_range", metavar="LOW HIGH")]
Shard = Annotated[str | None, option("shard", metavar="K/N")]

SeriesNumber = Annotated[int | None, option("series")]
Slices = Annotated[str | None, option("slices")]
Deidentify = Annotated[bool, option("deidentify", "--deidentify")]
Views = Annotated[int | None, option("views")]
Size = Annotated[str | None, option("size", metavar="N")]
Ideal = Annotated[bool, option("ideal", "--ideal")]
Photons = Annotated[float | None, option("photons")]
Geometry = Annotated[str | None, option("geometry")]
Detector = Annotated[str | None, option("detector")]
Arc = Annotated[float | None, option("arc_deg", "--arc", metavar="DEG")]
Angles = Annotated[Path | None, option("angles_deg", "--angles", metavar="FILE")]
SourceDistance = Annotated[float | None, option("source_distance_mm", "--source-distance")]
DetectorDistance = Annotated[float | None, option("detector_distance_mm", "--detector-distance")]
DetectorSpacing = Annotated[float | None, option("detector_spacing_mm", "--detector-spacing")]
CenterOffset = Annotated[str | None, option("center_offset_mm", "--center-offset")]
PixelSize = Annotated[float | None, option("pixel_size_mm", "--pixel-size")]
SliceSpacing = Annotated[float | None, option("slice_spacing_mm", "--slice-spacing")]
Clockwise = Annotated[bool, option("clockwise", "--clockwise")]

GeometryFile = Annotated[Path | None, _cone("geometry_file", metavar="FILE")]
DetectorRows = Annotated[int | None, _cone("detector_rows")]
RowSpacing = Annotated[float | None, _cone("row_spacing_mm", "--row-spacing")]
RowOffset = Annotated[float | None, _cone("row_offset_mm", "--row-offset")]
Pitch = Annotated[float | None, _cone("pitch")]
Depth = Annotated[int | None, _cone("depth", metavar="N")]
RotationAxis = Annotated[str | None, _cone("rotation_axis")]

Kvp = Annotated[float | None, _fault("kvp")]
Filtration = Annotated[str | None, option("filtration_mm", "--filtration")]
Scatter = Annotated[float | None, _fault("scatter", metavar="SHARE")]
GainError = Annotated[float | None, _fault("gain_error", metavar="SHARE")]
Detectors = Annotated[int | None, _fault("detectors")]

Flat = Annotated[str | None, _correction("flat", metavar="COUNTS")]
Scale = Annotated[float | None, _correction("scale")]
Centering = Annotated[str | None, _correction("centering")]
ChannelCorrection = Annotated[bool, _correction("channel_correction")]
ScatterCorrection = Annotated[bool, _correction("scatter_correction", "--scatter-correction")]
WaterCorrection = Annotated[str | None, _correction("water_correction", metavar="KVP|C0,C1,...")]
Binning = Annotated[int | None, _correction("binning", metavar="N")]
TruncationCorrection = Annotated[bool, _correction("truncation_correction")]
MetalCorrection = Annotated[bool, _correction("metal_correction")]


def shard_of(text: str | None) -> tuple[int, int]:
    """The shard that was asked for, divided further among torchrun's ranks."""
    index, _, count = (text or "0/1").partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise InputError(f"--shard takes K/N with K from 0 to N - 1, such as 0/4, not {text!r}")
    rank, ranks = 0, 1
    if "TORCHELASTIC_RUN_ID" in os.environ:
        rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return int(index) * ranks + rank, int(count) * ranks


def without(arguments: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """A command's arguments, less those that its function takes in another form."""
    return {name: value for name, value in arguments.items() if name not in names}
