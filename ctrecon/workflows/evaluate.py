"""`ctrecon evaluate`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import Scores, mean_scores, score
from ctrecon.io.images.series_files import is_npy, read_series
from ctrecon.measurement.intake.options import PathLike, choose_slices
from ctrecon.series import Series
from ctrecon.support.notes import notes
from ctrecon.volumes.destination import is_deviation_map

SAME_EXTENT = 0.01


@dataclass(frozen=True)
class Evaluation:
    mean: Scores
    slices: list[Scores]


def evaluate(
    result: PathLike | Series,
    reference: PathLike | Series,
    *,
    series: int | None = None,
    slices: str | None = None,
) -> Evaluation:
    """Score each slice against the reference, clipped and averaged down to the result's grid.

    `series` and `slices` choose from the reference. Slices are paired by position, or in order
    where one side is a bare array.
    """
    placed = not any(map(_is_bare, (result, reference)))
    found, truth = _open(result, None), _open(reference, series)
    truth = truth.select(choose_slices(slices, len(truth)))
    if "attenuation" in (found.units, truth.units):
        raise InputError("scores are in HU, and one of the series does not hold CT numbers")
    if placed:
        truth = _paired(found, truth)
    if len(found) != len(truth):
        raise InputError(
            f"the result has {len(found)} slices and the reference {len(truth)}; "
            "choose the reference's with --slices"
        )
    extents = np.array([found.grid.extent_mm, truth.grid.extent_mm])
    if not placed:
        extents = np.array([found.grid.shape, truth.grid.shape], float)
        extents /= extents.max(axis=1, keepdims=True)
    if not np.allclose(extents[0], extents[1], rtol=SAME_EXTENT):
        raise InputError(
            f"the result ({found.grid.rows}x{found.grid.columns}) and the reference "
            f"({truth.grid.rows}x{truth.grid.columns}) do not cover the same field of view"
        )
    pairs = zip(found.images, truth.reference(found.grid).images, strict=True)
    scores = [score(image, wanted) for image, wanted in pairs]
    return Evaluation(mean_scores(scores), scores)


def _paired(found: Series, truth: Series) -> Series:
    try:
        return truth.aligned_with(found)
    except InputError:
        # What came from a bare sinogram is centred on the origin, for want of a true place.
        if all(any(plane.center_mm[:2]) for side in (found, truth) for plane in side.planes[:1]):
            raise
        notes.warning("The slices do not lie in the same places, so they are paired in order")
        return truth


def _is_bare(source: PathLike | Series) -> bool:
    return not isinstance(source, Series) and is_npy(Path(source))


def _open(source: PathLike | Series, number: int | None) -> Series:
    if isinstance(source, Series):
        return source
    if is_deviation_map(Path(source)):
        notes.warning("%s is named like a deviation map, whose scores mean nothing", source)
    return read_series(Path(source), series=number, pixel_size_mm=1 if _is_bare(source) else None)
