from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import print_table, progress_of
from ctrecon.io.files.text import parse_assignments


def command(
    source: Annotated[
        Path,
        Argument(metavar="INPUT", help="A scan, a sinogram, views, or images to scan."),
    ],
    out: Annotated[
        Path, Option(help="A folder for DICOM, or a .npy, .nii.gz, .nrrd, .h5 or .png.")
    ],
    method: Annotated[str, o.option("method")] = "mcg",
    preset: o.Preset = "default",
    assignments: o.Assignments = None,
    prior: o.PriorFile = None,
    prior_range: o.HuRange = None,
    weights: o.Weights = None,
    samples: Annotated[int, o.option("samples")] = 1,
    check: Annotated[bool, o.option("check", "--check")] = False,
    volume: Annotated[bool, o.option("volume")] = True,
    all_series: Annotated[bool, Option("--all-series", help="Do every series of a tree.")] = False,
    series: o.SeriesNumber = None,
    slices: o.Slices = None,
    views: o.Views = None,
    size: o.Size = None,
    ideal: o.Ideal = False,
    photons: o.Photons = None,
    geometry: o.Geometry = None,
    detector: o.Detector = None,
    arc_deg: o.Arc = None,
    angles_deg: o.Angles = None,
    clockwise: o.Clockwise = False,
    source_distance_mm: o.SourceDistance = None,
    detector_distance_mm: o.DetectorDistance = None,
    detector_spacing_mm: o.DetectorSpacing = None,
    center_offset_mm: o.CenterOffset = None,
    pixel_size_mm: o.PixelSize = None,
    slice_spacing_mm: o.SliceSpacing = None,
    geometry_file: o.GeometryFile = None,
    detector_rows: o.DetectorRows = None,
    row_spacing_mm: o.RowSpacing = None,
    row_offset_mm: o.RowOffset = None,
    pitch: o.Pitch = None,
    depth: o.Depth = None,
    rotation_axis: o.RotationAxis = None,
    kvp: o.Kvp = None,
    filtration_mm: o.Filtration = None,
    scatter: o.Scatter = None,
    gain_error: o.GainError = None,
    detectors: o.Detectors = None,
    deidentify: o.Deidentify = False,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    units: Annotated[str | None, o.option("units")] = None,
    water_attenuation_per_mm: Annotated[
        float | None, o.option("water_attenuation_per_mm", "--water-attenuation")
    ] = None,
    key: Annotated[str | None, o.option("key")] = None,
    flat: o.Flat = None,
    scale: o.Scale = None,
    centering: o.Centering = None,
    channel_correction: o.ChannelCorrection = True,
    scatter_correction: o.ScatterCorrection = False,
    water_correction: o.WaterCorrection = None,
    binning: o.Binning = None,
    truncation_correction: o.TruncationCorrection = True,
    metal_correction: o.MetalCorrection = True,
    device: o.Device = "auto",
    backend: o.Backend = "auto",
    shard: o.Shard = None,
) -> None:
    """Reconstruct CT slices. A stopped run goes on where it was."""
    arguments = o.without(locals(), "assignments", "all_series")
    arguments.update(settings=parse_assignments(assignments or []), shard=o.shard_of(shard))
    with progress_of("Reconstructing") as progress:
        run = ctrecon.reconstruct_all if all_series else ctrecon.reconstruct
        result = run(**arguments, progress=progress)
    if isinstance(result, list):
        print_table([{"series": r.number, "state": r.state, "detail": r.detail} for r in result])
        failed = sum(outcome.state == "failed" for outcome in result)
        print(f"{len(result) - failed} of {len(result)} series done")
        raise Exit(1 if failed else 0)
    if result:
        print(*filter(None, [result.check, out]), sep="\n")
