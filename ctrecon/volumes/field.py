"""A targeted field of view: the whole patient is solved coarsely, and then the field finely."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid, Region, centred_mm
from ctrecon.scan import Scan
from ctrecon.series import Plane
from ctrecon.volumes.posing import Posed

USUAL_SIDE = 512
# The field is solved with a rim of so many coarse pixels, which takes the seam.
RIM_PIXELS = 3


def focused(
    scan: Scan, fov_mm: float, center_mm: Sequence[float], size: int | tuple[int, int] | None
) -> Scan:
    """Its grid becomes the field, and its own goes on to hold the rest of the patient."""
    if not scan.is_sized:
        raise InputError("--fov is in mm, so give --pixel-size or --detector-spacing too")
    whole, (x_mm, y_mm) = scan.grid, center_mm
    if abs(x_mm) > whole.extent_mm[1] / 2 or abs(y_mm) > whole.extent_mm[0] / 2:
        raise InputError(
            f"--center lies outside the scan's {max(whole.extent_mm):.0f} mm; give mm from the axis"
        )
    rows, columns = size if isinstance(size, tuple) else [size or USUAL_SIDE] * 2
    pixel_mm, planes = fov_mm / max(rows, columns), scan.planes
    if scan.placement().has_slice_spacing:  # made-up places must not come to look like true ones
        planes = tuple(_moved(plane, x_mm, y_mm) for plane in planes)
    return replace(
        scan,
        grid=Region(rows, columns, pixel_mm, pixel_mm, (x_mm, y_mm)),
        surround=whole.resized(min(max(whole.shape), USUAL_SIDE)),
        planes=planes,
        noise=replace(scan.noise, ideal=False),
    )


def _moved(plane: Plane, x_mm: float, y_mm: float) -> Plane:
    move = x_mm * np.array(plane.row_direction) - y_mm * np.array(plane.column_direction)
    return replace(plane, center_mm=tuple((plane.center_mm + move).tolist()))


def narrowed(whole: Posed, solution: Tensor, field: ImageGrid) -> Posed:
    """The problem that is left when all of the `solution` outside the field is taken as known."""
    coarse = whole.operator.grid
    rim = 2 * math.ceil(RIM_PIXELS * coarse.pixel_size_mm / field.pixel_size_mm)
    fine = replace(field, rows=field.rows + rim, columns=field.columns + rim)
    (x_mm, y_mm), (height_mm, width_mm) = fine.center_mm, fine.extent_mm
    across = _covered(coarse.columns, coarse.column_spacing_mm, x_mm, width_mm)
    down = _covered(coarse.rows, coarse.row_spacing_mm, -y_mm, height_mm)
    outside = whole.operator(solution * solution.new_tensor(1 - np.outer(down, across)))
    operator = whole.operator.on_plane(fine)
    # The noise of rays that miss the field would leak into the others' preconditioning.
    meets = operator(solution.new_ones(operator.image_shape)).cpu().numpy() > 0
    return replace(whole, operator=operator, y=(whole.y - outside[0].cpu().numpy()) * meets)


def _covered(pixels: int, spacing_mm: float, center_mm: float, length_mm: float) -> np.ndarray:
    """The share of each pixel along an axis that lies within a stretch of it."""
    inside_mm = length_mm / 2 - np.abs(centred_mm(pixels, spacing_mm) - center_mm)
    return (inside_mm / spacing_mm + 0.5).clip(0, 1)
