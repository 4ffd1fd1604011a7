"""The options that say which slices to take, and how they were, or are to be, scanned."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from ctrecon.options.declaring import Options, option

KVP_RANGE = (40, 150)


def _numbers(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return (value,) if isinstance(value, int | float) else value


class Choice(Options):
    title = "Which slices"

    series: PositiveInt | None = option(None, "The series' number in `ctrecon inspect`.")
    slices: str | tuple[int, ...] | None = option(
        None, "The slices to take, such as 0,4,10:20. They count from 0, and keep their order."
    )


class Placement(Options):
    title = "Sizes that the input does not give"

    pixel_size_mm: PositiveFloat | None = option(
        None, "The pixel size of an array, or of the image to make from a sinogram."
    )
    slice_spacing_mm: PositiveFloat | None = option(
        None, "The distance between the slices of an array, or of a cone's result."
    )
    orientation: str | None = option(
        None, "The patient's side that each axis of a volume file runs towards, such as RAS or LPS."
    )


class Identity(Options):
    title = "The patient's identity"

    deidentify: bool = option(
        False, "Remove the patient's identity from DICOM. No other output has it by default."
    )
    keep_identity: bool = option(False, "Keep the patient's identity in an .h5 file.")

    @model_validator(mode="after")
    def _check_identity(self) -> Self:
        if self.deidentify and self.keep_identity:
            raise ValueError("give --deidentify or --keep-identity, not both")
        return self


class Grid(Options):
    title = "The result's grid"

    size: PositiveInt | tuple[PositiveInt, PositiveInt] | None = option(
        None, "The result's pixels a side, or ROWSxCOLUMNS.", metavar="N"
    )
    depth: PositiveInt | None = option(
        None, "How many slices to make of a cone. They are centred on its orbit."
    )

    @field_validator("size", mode="before")
    @classmethod
    def _rows_by_columns(cls, size: Any) -> Any:
        return size.lower().split("x") if isinstance(size, str) and "x" in size.lower() else size


class TargetedField(Options):
    title = "The result's grid"

    fov_mm: PositiveFloat | None = option(
        None, "Reconstruct only a field of this width. It has 512 pixels, or --size."
    )
    center_mm: Annotated[
        tuple[float, ...], BeforeValidator(_numbers), Field(min_length=2, max_length=2)
    ] = option((0.0, 0.0), "The field's middle, in mm right of and above the axis.", metavar="X,Y")


class Scanner(Options):
    title = "The scanner"

    views: PositiveInt | None = option(
        None, "How many views to simulate or to keep. For a helix, in each turn."
    )
    photons: Annotated[float, Field(ge=1, allow_inf_nan=True)] | None = option(
        None, "The photons that each ray starts with. They set the noise.", metavar="N"
    )
    ideal: bool = option(
        False, "The data are exact, from the method's own projector, as in the MCG paper."
    )
    geometry: Literal["parallel", "fan", "cone", "helical"] | None = option(
        None, "The beam's shape. Default: parallel."
    )
    detector: Literal["flat", "curved"] | None = option(
        None, "The shape of a fan's detector. Default: flat."
    )
    arc_deg: float | None = option(
        None, "The views' arc. Default: 180, or 360 for a fan or a cone, unless the data differ."
    )
    angles_deg: Path | tuple[float, ...] | None = option(
        None, "A list of angles in degrees.", metavar="FILE"
    )
    interleave: Annotated[int, Field(ge=1, le=64)] | None = option(
        None,
        "Turn slice k's views by (k mod N) / N of their gap. A helix repeats its angles every N "
        "turns. Default: 1, or 3 for a simulated helix.",
        metavar="N",
    )
    clockwise: bool = option(False, "The angles grow clockwise, as the image is shown.")
    source_distance_mm: PositiveFloat | None = option(
        None, "From the source to the axis of rotation."
    )
    detector_distance_mm: NonNegativeFloat | None = option(
        None, "From the axis of rotation to the detector."
    )
    detector_spacing_mm: PositiveFloat | None = option(
        None, "The size of the detector's pixels, on the detector itself."
    )
    center_offset_mm: float | Literal["auto"] | None = option(
        None,
        "How far the axis appears from the detector's middle. Default: it is found. "
        "auto finds it even if a file states it.",
    )


class Cone(Options):
    title = "Cone beam and helix"

    geometry_file: Path | None = option(None, "RTK's geometry XML, or ASTRA's cone_vec table.")
    detector_rows: PositiveInt | None = option(
        None, "Detector rows to simulate. Default: enough for a cone, and 16 for a helix."
    )
    row_spacing_mm: PositiveFloat | None = option(
        None, "The distance between the detector's rows, if its pixels are not square."
    )
    row_offset_mm: float | None = option(
        None, "How far the source's plane lies from the detector's middle row."
    )
    pitch: Annotated[float, Field(ge=-10, le=10)] | None = option(
        None, "The table's feed in one turn, divided by the height of all rows at the axis."
    )

    @field_validator("pitch")
    @classmethod
    def _moves(cls, pitch: float) -> float:
        if abs(pitch) < 0.01:
            raise ValueError("a --pitch of 0 is --geometry cone")
        return pitch


class Beam(Options):
    title = "Faults to simulate"

    filtration_mm: Annotated[
        tuple[Annotated[NonNegativeFloat, Field(le=200)], ...],
        BeforeValidator(_numbers),
        Field(min_length=1),
    ] = option((6.0,), "Aluminium in a kVp's beam. Default: 6. A bowtie's runs from middle to end.")


class Faults(Beam):
    title = "Faults to simulate"

    kvp: Annotated[float, Field(ge=KVP_RANGE[0], le=KVP_RANGE[1])] | None = option(
        None, "Simulate the spectrum of this tube voltage, and so beam hardening."
    )
    scatter: Annotated[float, Field(ge=0, le=2)] = option(
        0.0, "Add flat scatter, as a share of the signal behind the patient.", metavar="SHARE"
    )
    gain_error: Annotated[float, Field(ge=0, le=1)] = option(
        0.0, "Give the channels uneven gains, with this standard deviation.", metavar="SHARE"
    )
    detectors: PositiveInt | None = option(None, "Channels in a row. Too few truncate the patient.")


class Reading(Options):
    title = "Reading measured data"

    key: str | None = option(None, "The array or entry to take from an HDF5 or .mat file.")
    units: Literal["hu", "attenuation"] | None = option(
        None, "The units of the result. Default: hu."
    )
    water_attenuation_per_mm: PositiveFloat | None = option(
        None, "Water's attenuation per mm, which is 0 HU. Default: 0.0192.", metavar="PER_MM"
    )
    flat: PositiveFloat | Literal["auto"] | Path | None = option(
        None,
        "Take the values as counts. Give a scan of air, the count in air, or auto.",
        metavar="FILE|COUNTS",
    )
    dark: Path | None = option(None, "The counts with the beam off.", metavar="FILE")
    scale: PositiveFloat | None = option(
        None, "The factor that turns the values into line integrals."
    )
    centering: Literal["astra", "skimage"] | None = option(
        None, "Whose convention places the axis. skimage has it at pixel N // 2. Default: astra."
    )
    reverse_columns: bool = option(False, "The detector's columns run the other way.")
    rotation_axis: Literal["vertical", "horizontal"] | None = option(
        None, "How the axis runs in a folder's pictures. Default: it is found."
    )
    patient_axes: str | None = option(
        None,
        "Where the x, y and z of DICOM-CT-PD point in the patient, such as RAI. Needed except for "
        "body scans by Siemens (supine) and GE (feet first supine).",
    )


class Corrections(Beam):
    title = "Corrections"

    channel_correction: bool = option(True, "Mend channels that would draw rings.")
    scatter_correction: bool = option(False, "Estimate flat scatter and remove it.")
    water_correction: Annotated[tuple[float, ...], BeforeValidator(_numbers)] = option(
        (), "Undo beam hardening, by a kVp or a polynomial.", metavar="KVP|C0,C1,..."
    )
    binning: PositiveInt | None = option(None, "Detectors to join. Default: those in a pixel.")
    truncation_correction: bool = option(
        True, "Model an object that is wider than the detector or the image."
    )
    metal_correction: bool = option(True, "Let rays through metal count for less.")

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


class Calibrating(Options):
    title = "Calibration"

    as_stated: bool = option(False, "Find no fault in the data, and stop for none.")
    calibration: Path | None = option(
        None, "What `ctrecon calibrate` found on another scan of this scanner.", metavar="FILE"
    )


class Protocol(Choice, Placement, Grid, Scanner, Cone, Faults, Identity):
    """All that says how to scan images."""

    @property
    def is_cone(self) -> bool:
        return self.geometry in ("cone", "helical") or self.geometry_file is not None


class ScanOptions(Protocol, Reading, Calibrating, Corrections):
    """All that decides a calibrated scan, from any input. A suite's scans take these."""


FAULT_OPTIONS = Faults.model_fields.keys() - Beam.model_fields.keys()
