from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import progress_of


def command(
    source: Annotated[
        Path, Argument(metavar="SERIES", help="DICOM, NIfTI, NRRD, MetaImage or .npy.")
    ],
    out: Annotated[Path, Option(help="The scan file, ending in .h5.")],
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
    kvp: o.Kvp = None,
    filtration_mm: o.Filtration = None,
    scatter: o.Scatter = None,
    gain_error: o.GainError = None,
    detectors: o.Detectors = None,
    deidentify: o.Deidentify = False,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Scan CT images from a few views."""
    arguments = dict(locals())
    with progress_of("Simulating") as progress:
        ctrecon.simulate(**arguments, progress=progress)
    print(out)
