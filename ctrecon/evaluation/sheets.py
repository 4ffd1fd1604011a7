"""A labelled picture of some slices of one or more series."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import SSIM_WINDOW, score
from ctrecon.evaluation.pictures import ERROR_HU, Panel, in_rows, sheet
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.provenance import EXPECTED_ERROR
from ctrecon.series import Series
from ctrecon.units import WINDOWS_HU

MOST_SLICES = 6
PICTURE_DPI = 110
# Towards which side each axis of DICOM's patient coordinates falls and rises.
SIDES = ("RL", "AP", "IS")


@dataclass(frozen=True)
class Shown:
    label: str
    series: Series
    deviation: Series | None = None

    @property
    def deviation_kind(self) -> str:
        """A bare array does not say."""
        return (self.deviation and self.deviation.provenance.map_kind) or EXPECTED_ERROR


def is_picture(path: Path) -> bool:
    return path.suffix.lower() == ".png"


@contextmanager
def picture_file(
    path: Path, overwrite: bool, inputs: Sequence[Path] = ()
) -> Iterator[Callable[[Figure], None]]:
    """Claims the file before the work, and gives the function that saves to it."""
    if not is_picture(path):
        raise InputError(f"a picture's name must end in .png, unlike {path}")

    def save(figure: Figure) -> None:
        with replacing(path) as draft:
            figure.savefig(draft, format="png", dpi=PICTURE_DPI)

    with claim(path, overwrite=overwrite, inputs=inputs):
        yield save


def value_limits(images: np.ndarray) -> tuple[float, float]:
    """For what has no usual window."""
    low, high = np.quantile(images, [0.005, 0.995]).tolist()
    return low, high if high > low else low + 1


def slice_sheet(
    results: Sequence[Shown],
    reference: Series | None = None,
    *,
    window: str = "soft tissue",
    most: int = MOST_SLICES,
    including: int | None = None,
) -> Figure:
    """A row for each of a few evenly spread slices. Each result is scored on its own grid."""
    first = results[0].series
    count = min(most, len(first))
    indices = (2 * np.arange(count) + 1) * len(first) // (2 * count)
    if including is not None:
        indices[np.abs(indices - including).argmin()] = including
    is_hu = first.units == "hu"
    limits = WINDOWS_HU[window] if is_hu else value_limits(first.images[indices])
    unit, reach = ("HU", ERROR_HU) if is_hu else ("per mm", (limits[1] - limits[0]) / 4)

    def row(index: int) -> Iterator[Panel]:
        sides, place = _sides(first, index), place_of(first, index)
        if reference is not None:
            source = reference.select([index])
            truth_on = cache(lambda grid: source.reference(grid).images[0])
            yield Panel(f"Reference\n{place}", truth_on(first.grid), limits, sides=sides)
        for each in results:
            image, caption = each.series.images[index], place
            if reference is not None:
                truth = truth_on(each.series.grid)
                if is_hu and min(image.shape) >= SSIM_WINDOW:
                    caption = f"{score(image, truth).psnr_db:.1f} dB"
            yield Panel(f"{each.label}\n{caption}", image, limits, sides=sides)
            if each.deviation is not None:
                title = f"{each.deviation_kind.capitalize()}, {unit}"
                yield Panel(title, each.deviation.images[index], (0, reach / 2), "inferno")
        if reference is not None:
            yield Panel(f"Error of\n{each.label}, {unit}", image - truth, (-reach, reach), "RdBu_r")

    rows = [list(row(index)) for index in indices.tolist()]
    name = f"{window.capitalize()} window" if is_hu else "Attenuation"
    return sheet(
        rows if len(rows[0]) > 1 else in_rows([panel for (panel,) in rows]),
        f"{name}, {limits[0]:.4g} to {limits[1]:.4g} {unit}",
        first.grid.extent_mm,
    )


def place_of(series: Series, index: int) -> str:
    """An index would count only the slices that were chosen."""
    if series.is_placed:
        return f"the slice at {series.planes[index].height_mm:z.1f} mm"
    return f"slice {index} of these"


def _sides(series: Series, index: int) -> str:
    """Of the patient, at the picture's left and top."""
    plane = series.planes[index]
    backwards = -np.array([plane.row_direction, plane.column_direction])
    axes = np.abs(backwards).argmax(axis=1)
    letters = (SIDES[axis][int(way[axis] > 0)] for way, axis in zip(backwards, axes, strict=True))
    return "".join(letters) if series.is_placed else ""
