"""Options that several commands share."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ctrecon.errors import InputError


def _number(name: str, help: str) -> Any:
    return Option(name, metavar="MM", help=help)


Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output.")]
Names = Annotated[
    bool, Option("--list-skipped", help="List skipped files, whose paths may identify.")
]
Seed = Annotated[int, Option(help="Seeds all that is random.")]
Preset = Annotated[str, Option(help="fast, default or best.")]
Device = Annotated[str, Option(help="auto, cpu, cuda, cuda:1, mps and so on.")]
Backend = Annotated[str, Option(help="The projector: auto, torch or astra.")]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting. Repeatable.")
]
PriorFile = Annotated[
    Path | None,
    Option(
        "--prior",
        help="Weights, bundled-ncsnpp, a score_sde checkpoint or a diffusers model.",
    ),
]
Weights = Annotated[
    Path | None,
    Option(metavar="PATH", help="The weights of cgan and sin-4c-prn, or a folder of them."),
]
HuRange = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="The HU of black and white, for a prior that does not say."),
]
Shard = Annotated[
    str | None,
    Option(metavar="K/N", help="Do part K, from 0, of N: for job arrays. torchrun needs none."),
]

SeriesNumber = Annotated[
    int | None, Option(help="Which series, as `ctrecon inspect` numbers them.")
]
Slices = Annotated[str | None, Option(help="Which slices, from 0, such as 0,4,10:20.")]
Deidentify = Annotated[bool, Option("--deidentify", help="Drop the patient's identity.")]
Views = Annotated[int | None, Option(help="Views to simulate or to keep; for a helix, a turn.")]
Size = Annotated[str | None, Option(metavar="N", help="Pixels a side, or ROWSxCOLUMNS.")]
Ideal = Annotated[
    bool, Option("--ideal", help="Data from the solver's own operator: the paper's setting.")
]
Photons = Annotated[float | None, Option(help="Photons per ray in air, for Poisson noise.")]
Geometry = Annotated[str | None, Option(help="parallel (the default), fan, cone or helical.")]
Detector = Annotated[str | None, Option(help="A fan's detector: flat (the default) or curved.")]
Arc = Annotated[
    float | None, Option("--arc", metavar="DEG", help="Default: 180, or 360 for a fan or a cone.")
]
Angles = Annotated[
    Path | None, Option("--angles", metavar="FILE", help="A list of angles in degrees.")
]
SourceDistance = Annotated[float | None, _number("--source-distance", "Source to centre.")]
DetectorDistance = Annotated[float | None, _number("--detector-distance", "Centre to detector.")]
DetectorSpacing = Annotated[float | None, _number("--detector-spacing", "On the detector itself.")]
CenterOffset = Annotated[
    str | None,
    _number("--center-offset", "The axis, from the detector's middle. A sinogram may take auto."),
]
PixelSize = Annotated[float | None, _number("--pixel-size", "For arrays, which do not say.")]
SliceSpacing = Annotated[
    float | None, _number("--slice-spacing", "Of an array, or a cone's result.")
]
Clockwise = Annotated[
    bool, Option("--clockwise", help="The angles grow clockwise, as the image is shown.")
]


def _cone(*names: str, **details: Any) -> Any:
    return Option(*names, rich_help_panel="Cone beam and helix", **details)


GeometryFile = Annotated[
    Path | None, _cone(metavar="FILE", help="RTK's geometry XML, or ASTRA's cone_vec table.")
]
DetectorRows = Annotated[
    int | None, _cone(help="Rows to simulate. Default: enough for a cone, and 16 for a helix.")
]
RowSpacing = Annotated[
    float | None, _cone("--row-spacing", metavar="MM", help="On the detector itself.")
]
RowOffset = Annotated[
    float | None,
    _cone("--row-offset", metavar="MM", help="The source's plane, from the middle row."),
]
Pitch = Annotated[float | None, _cone(help="The feed a turn, over the rows' height at the axis.")]
Depth = Annotated[int | None, _cone(metavar="N", help="Slices out, centred on the orbit.")]
RotationAxis = Annotated[
    str | None, _cone(help="In a folder's pictures: vertical or horizontal. Default: found.")
]


def _fault(*names: str, **details: Any) -> Any:
    return Option(*names, rich_help_panel="Faults to simulate", **details)


def _correction(*names: str, **details: Any) -> Any:
    return Option(*names, rich_help_panel="Preparing measurements", **details)


Kvp = Annotated[float | None, _fault(help="A tube's spectrum, which hardens in the patient.")]
Filtration = Annotated[
    str | None,
    Option(
        "--filtration",
        metavar="MM",
        help="Aluminium in a kVp's beam. Default: 6. For a bowtie, values from middle to end.",
    ),
]
Scatter = Annotated[
    float | None, _fault(metavar="SHARE", help="Flat scatter, over the signal behind the patient.")
]
GainError = Annotated[
    float | None, _fault(metavar="SHARE", help="The deviation of the channels' gains.")
]
Detectors = Annotated[int | None, _fault(help="Channels in the row. Too few truncate the patient.")]

Flat = Annotated[
    str | None, _correction(metavar="COUNTS", help="The values are counts: those in air, or auto.")
]
Scale = Annotated[float | None, _correction(help="Multiplies a sinogram into line integrals.")]
Centering = Annotated[
    str | None, _correction(help="astra (the default), or skimage for an axis at pixel N // 2.")
]
ChannelCorrection = Annotated[bool, _correction(help="Mend channels that would draw rings.")]
ScatterCorrection = Annotated[
    bool, _correction("--scatter-correction", help="Estimate flat scatter and remove it.")
]
WaterCorrection = Annotated[
    str | None,
    _correction(metavar="KVP|C0,C1,...", help="Undo beam hardening, by a kVp or a polynomial."),
]
Binning = Annotated[
    int | None, _correction(metavar="N", help="Detectors to join. Default: those in a pixel.")
]
TruncationCorrection = Annotated[
    bool, _correction(help="Model an object that is wider than the detector or the image.")
]
MetalCorrection = Annotated[bool, _correction(help="Let rays through metal count for less.")]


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
