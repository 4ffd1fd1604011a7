"""The groups that each command takes, and the options that are its own."""

from collections.abc import Callable, Mapping, Sized
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveInt, model_validator

from ctrecon.options.declaring import Options, option
from ctrecon.options.running import (
    Device,
    MethodChoice,
    Overwriting,
    PriorChoice,
    Sampling,
    Seeded,
    Sharded,
    Sharing,
    Strength,
    Watched,
    Weights,
)
from ctrecon.options.scan import Choice, Identity, Placement, Protocol, ScanOptions, TargetedField

Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
OUT = "A folder for DICOM, or a .npy, .nii.gz, .nrrd or .h5 file; or a .png of a few slices."


class ReconstructOptions(
    MethodChoice,
    Strength,
    PriorChoice,
    Weights,
    Sampling,
    ScanOptions,
    TargetedField,
    Seeded,
    Sharing,
    Overwriting,
    Watched,
):
    first = (
        *("out", "views", "size", "photons", "geometry"),
        *("pixel_size_mm", "slices", "method", "preset", "overwrite"),
    )

    out: Path | None = option(None, OUT)


class EachSeries(Options):
    out: Path = option(..., "The folder that each goes into. x.nii.gz means such files in x/.")
    overwrite: bool = option(False, "Replace the outputs that exist, which are otherwise kept.")


class ReconstructAllOptions(EachSeries, ReconstructOptions):  # type: ignore[misc]
    pass


class ReadOptions(Choice, Placement):
    pass


class DenoiseOptions(MethodChoice, Strength, ReadOptions, Identity, Sharded, Overwriting, Watched):
    first = "out", "strength", "slices", "deidentify", "overwrite", "method", "preset"

    out: Path | None = option(None, OUT)
    method: str = option("unet", "unet, or a classical one: gaussian, tv or nlm.")
    preset: str = option("default", "default, or best for the mean of eight passes.")
    prior: Any = option(None, "Weights from a recipe with [low_dose].", metavar="PATH")
    volume: bool = option(True, "Let close neighbouring slices inform each other.")


class DenoiseAllOptions(EachSeries, DenoiseOptions):  # type: ignore[misc]
    pass


class SimulateOptions(Protocol, Seeded, Overwriting, Watched):
    first = (
        "out",
        "views",
        "dose",
        "size",
        "photons",
        "geometry",
        "pixel_size_mm",
        "slices",
        "overwrite",
    )
    shard: ClassVar = 0, 1

    out: Path | None = option(None, "The scan file, ending in .h5. With --dose, as for denoise.")
    dose: Annotated[float, Field(ge=0.001, le=1)] | None = option(
        None, "Give images, as they would be at this share of their dose.", metavar="SHARE"
    )

    @model_validator(mode="before")
    @classmethod
    def _only_simulates(cls, values: Mapping[str, Any]) -> Mapping[str, Any]:
        for name in values.keys() & ScanOptions.model_fields.keys() - cls.model_fields.keys():
            flag = ScanOptions.flag(name)
            raise ValueError(f"{flag} does not apply to images; give it to reconstruct")
        return values


class CalibrateOptions(ScanOptions, Overwriting):
    first = "out", "geometry", "pixel_size_mm", "detector_spacing_mm", "units", "overwrite"

    out: Path | None = option(None, "A JSON file. A .png of before and after goes beside it.")


class SolveOptions(MethodChoice, Seeded):
    variance: Any = option(
        None, "The noise's, for all of `y` or for each value. None says that the data are exact."
    )
    prior: Any = option(
        None, "From `load_prior`, or a `Denoiser` of your own. Default: the bundled one."
    )
    callback: Callable[[int, Any], object] | None = option(
        None,
        "Is called after each step with its number, from 0 and on through all runs, and a copy of "
        "the iterate.",
    )


def _three_numbers(value: Any) -> Any:
    numbers = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(numbers, Sized) or len(numbers) != 3:
        raise ValueError("--region takes COLUMN,ROW,SIDE in pixels, such as 180,240,32")
    return numbers


class EvaluateOptions(ReadOptions, Overwriting):
    picture: Path | None = option(
        None, "A .png of some slices and their errors, the worst among them."
    )
    region: Annotated[
        tuple[NonNegativeInt, NonNegativeInt, Annotated[int, Field(ge=8)]] | None,
        BeforeValidator(_three_numbers),
    ] = option(
        None,
        "Measure the noise in this uniform square: its middle and side, in the result's pixels.",
        metavar="COLUMN,ROW,SIDE",
    )


class ViewOptions(ReadOptions, Overwriting):
    first = "out", "reference", "window"

    out: Path = option(..., "A .html page that works offline, or a .png sheet of a few slices.")
    reference: Any = option(
        None, "The images that they should equal, for scores and differences.", metavar="PATH"
    )
    window: str = option("soft tissue", "'soft tissue', lung, bone or brain.")


class DemoOptions(Overwriting, Watched):
    out: Path = option(Path("demo"), "The folder for comparison.png, view.html and a DICOM series.")


class PrepareOptions(Placement, Overwriting, Watched):
    out: Path = option(..., "The data set, an HDF5 file.")
    recipe: Path | None = option(None, "A TOML recipe; see data_prep/.")
    workers: PositiveInt | None = option(None, "How many slices to decode at once.")


class TrainOptions(Device, Watched):
    data: Path = option(..., "A data set from `ctrecon prepare`.")
    out: Path = option(..., "The run's folder. A run that is there resumes.")
    settings: Mapping[str, Any] | None = option(
        None, "Recipe values to replace, by dotted key.", flag="--set"
    )
    init: Path | None = option(None, "Weights to fine-tune, or 'bundled'.")
    init_range: tuple[float, float] | None = option(
        None, "The HU of black and white, if those weights do not say.", metavar="LOW HIGH"
    )


class SampleOptions(PriorChoice, Seeded, Device, Overwriting, Watched):
    first = "out", "sde", "steps", "size", "samples"

    out: Path = option(..., "A PNG, JPEG or TIFF, with the samples side by side.")
    sde: str = option("vp", "The sampler: vp (ancestral) or ve (predictor-corrector).")
    steps: int = option(1000, "How many noise levels to go through.")
    size: int = option(128, "Pixels a side.")
    samples: int = option(4, "How many images to draw.")


class BenchmarkOptions(PriorChoice, Weights, Seeded, Sharing, Watched):
    first = "out", "data", "only", "skip", "reuse"

    out: Path = option(..., "The folder for results. A stopped run goes on.")
    data: Path | None = option(None, "A DICOM tree, a data set (its test split), or photographs.")
    only: Names = option((), "Run these rows alone, by label or method.", metavar="ROW")
    skip: Names = option((), "Leave these rows out.", metavar="ROW")
    reuse: Path | None = option(None, "Take results that still hold from the runs in this folder.")
    export_scans: bool = option(False, "Only write the scans, for a method of your own.")


class RestoreOptions(
    MethodChoice, PriorChoice, Placement, Identity, Seeded, Device, Overwriting, Watched
):
    first = "out", "mask", "method", "preset", "samples"

    out: Path = option(..., "An image; for CT, what `reconstruct` writes.")
    mask: str | Path | None = option(
        None,
        "An image, white where missing; or alpha, box, extreme, random or strokes.",
        metavar="IMAGE|KIND",
    )
    method: str = option(
        "mcg", "mcg, mcg-vp, mcg-pc, score-sde, repaint, ddrm, dps, dds or score-ct."
    )
    samples: PositiveInt = option(1, "Write so many solutions beside their mean.")
