"""One HTML file that holds the volumes, NiiVue, and the script that links them."""

import base64
import gzip
import math
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ctrecon.evaluation.pictures import ERROR_HU
from ctrecon.evaluation.sheets import Shown, value_limits
from ctrecon.geometry import ImageGrid
from ctrecon.io.images.affine import nearest_affine, unevenness
from ctrecon.io.images.nifti import nifti_header
from ctrecon.series import Plane, Series
from ctrecon.units import WINDOWS_HU

LIBRARY, LICENCE = "niivue-0.69.0.js", "niivue-licence.txt"
# In all volumes together. At two bytes each, the page stays under 100 MB however noisy they are.
MAX_VOXELS = 2**25
# What WebGL's textures hold on nearly every machine.
MAX_SIDE = 2048
STORED = np.iinfo(np.int16)
CUTS = ("SAGITTAL", "CORONAL", "AXIAL")  # NiiVue's names for those across x, y and z


def write_page(
    path: Path,
    results: Sequence[Shown],
    reference: Series | None,
    scores: Sequence[Mapping[str, str]],
    window: str,
) -> list[str]:
    """All are drawn on the first one's grid. Return what the page says of its own limits."""
    panels = [*([] if reference is None else [Shown("Reference", reference)]), *results]
    first = results[0].series
    count = sum(1 + (each.deviation is not None) for each in panels)
    frame, kept = _reduced(first, MAX_VOXELS // count)
    affine, faults = nearest_affine(frame), unevenness(first)
    limits = [f"The series has {fault}, so only its own slices are shown." for fault in faults]
    # Any other cut through such a series would be out of shape.
    cuts = [CUTS[int(np.abs(affine[:3, 2]).argmax())]] if faults else [*CUTS[::-1], "MULTIPLANAR"]
    if frame.images.shape != first.images.shape:
        limits.append(
            f"Reduced for the browser, from {first.extent} to {frame.extent}. Scores are of the "
            "whole. Fewer --slices keep every pixel."
        )
    is_hu = first.units == "hu"
    middle = first.images[len(first) // 2]
    data = {
        "panels": [
            {
                "image": _volume(each.series, frame, kept),
                "deviation": each.deviation and _volume(each.deviation, frame, kept),
            }
            for each in panels
        ],
        # From where a voxel is drawn to its index, and from that to where its own slice puts it.
        "toIndex": np.linalg.inv(affine)[:3].tolist(),
        "toPatient": [_placement(plane, frame.grid) for plane in frame.planes],
        "hasReference": reference is not None,
        "isPlaced": first.is_placed,
        "unit": "HU" if is_hu else "per mm",
        "windows": WINDOWS_HU if is_hu else {"whole range": value_limits(middle)},
        "window": window if is_hu else "whole range",
        "reach": ERROR_HU if is_hu else np.ptp(value_limits(middle)) / 4,
    }
    pages = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    texts = {name: (files(__package__) / name).read_text("utf-8") for name in (LIBRARY, LICENCE)}
    page = pages.get_template("page.html.jinja").render(
        data=data,
        panels=zip(panels, [*[{}] * (reference is not None), *scores], strict=True),
        limits=limits,
        cuts=cuts,
        overlay=" or ".join(sorted({e.deviation_kind for e in results if e.deviation})),
        library=texts[LIBRARY],
        licence=texts[LICENCE],
    )
    path.write_text(page, encoding="utf-8")
    return limits


def _reduced(series: Series, most_voxels: int) -> tuple[Series, range]:
    """The series as it fits, by coarsening whichever way is finer; and the slices it keeps."""
    grid, factor, step = series.grid, 1, math.ceil(len(series) / MAX_SIDE)
    spacing_mm = np.linalg.norm(nearest_affine(series)[:3, 2])
    while True:
        kept = range(0, len(series), step)
        rows, columns = (math.ceil(side / factor) for side in grid.shape)
        if max(rows, columns) <= MAX_SIDE and len(kept) * rows * columns <= most_voxels:
            break
        is_finer = factor * grid.pixel_size_mm <= step * spacing_mm
        if is_finer or len(kept) == 1 or max(rows, columns) > MAX_SIDE:
            factor += 1
        else:
            step += 1
    return series.select(kept).resized((rows, columns)), kept


def _placement(plane: Plane, grid: ImageGrid) -> list[list[float]]:
    """The matrix from (column, row, 1) to millimetres in the patient."""
    across = np.multiply(plane.row_direction, grid.column_spacing_mm)
    down = np.multiply(plane.column_direction, grid.row_spacing_mm)
    return np.column_stack([across, down, plane.first_pixel_mm(grid)]).round(6).tolist()


def _volume(series: Series, frame: Series, kept: range) -> str:
    """As NIfTI of whole HU, or of the finest step that holds the values."""
    values = np.asarray(series.select(kept).resized(frame.grid.shape))
    step = float(np.abs(values).max()) / STORED.max or 1.0
    step = math.ceil(step) if series.units == "hu" else step
    header = nifti_header(values.shape, nearest_affine(frame), "<i2")
    header.set_slope_inter(step, 0)
    header.set_data_offset(header.single_vox_offset)
    stored = (values / step).round().astype("<i2")
    file = header.binaryblock.ljust(header.single_vox_offset, b"\0") + stored.tobytes()
    return base64.b64encode(gzip.compress(file, 1, mtime=0)).decode()
