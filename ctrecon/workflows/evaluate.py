"""`ctrecon evaluate`."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import (
    Scores,
    SoftTissueScores,
    mean_scores,
    score,
    soft_tissue_score,
)
from ctrecon.evaluation.pairing import paired
from ctrecon.evaluation.physics import NoisePower, noise_power, square
from ctrecon.evaluation.sheets import Shown, picture_file, slice_sheet
from ctrecon.grids import ImageGrid
from ctrecon.intake.choice import Source, choose_slices, open_series
from ctrecon.io.images.series_files import is_bare
from ctrecon.options.commands import EvaluateOptions
from ctrecon.options.declaring import takes
from ctrecon.series import Series
from ctrecon.workflows.values import Images, opened, paths_among, plain, warn_of_deviation_maps


@dataclass(frozen=True)
class Evaluation:
    """`mean` and `soft_tissue` are the means of `slices` and `soft_tissue_slices`.

    `noise` is that of the `region`, in the result and in the reference. With no reference there
    are no scores.
    """

    mean: Scores
    slices: list[Scores]
    soft_tissue: SoftTissueScores
    soft_tissue_slices: list[SoftTissueScores]
    noise: NoisePower | None = None
    reference_noise: NoisePower | None = None

    def __repr__(self) -> str:
        if not self.slices:
            return f"<Evaluation: {self.noise}>"
        cells = ", ".join(map(" ".join, (self.mean.cells() | self.soft_tissue.cells()).items()))
        return f"<Evaluation of {len(self.slices)} slice(s): {cells}>"


@takes(EvaluateOptions)
def evaluate(
    result: Images, reference: Images | None = None, *, options: EvaluateOptions
) -> Evaluation:
    """Score each slice against the reference, clipped and averaged down to the result's grid.

    Slices are paired by position, or in order where one side is a bare array. `series` and
    `slices` count in the reference.

    result: The reconstruction: a path, a result, a `Series` or an array of HU.
    reference: The images that it should equal, in any of those forms. A `region` needs none.
    """
    if reference is None:
        return _noise_alone(result, options)
    sides = plain(result, "the result"), plain(reference, "the reference")
    warn_of_deviation_maps(*sides)
    found, truth = opened(sides[0], options), opened(sides[1], options, options.series)
    truth = truth.select(choose_slices(options.slices, len(truth)))
    if "attenuation" in (found.units, truth.units):
        raise InputError(
            "scores are in HU, and one of the series does not hold CT numbers; "
            "for solve's x, give 2000 * x - 1000"
        )
    grid = _sized_grid(sides, found, truth, options) if options.region else found.grid
    truth = paired(found, truth, placed=not any(map(is_bare, sides))).reference(found.grid)
    noises = [
        _noise(replace(s, grid=grid), options.region) for s in (found, truth) if options.region
    ]
    picture, inputs = options.picture, paths_among(*sides)
    with picture_file(picture, options.overwrite, inputs) if picture else nullcontext() as save:
        pairs = zip(found.images, truth.images, strict=True)
        both = [(score(*pair), soft_tissue_score(*pair)) for pair in pairs]
        scores, soft = [each for each, _ in both], [each for _, each in both]
        if save:
            worst = scores.index(min(scores))
            save(
                slice_sheet(
                    [Shown(found.provenance.label or "Result", found)], truth, including=worst
                )
            )
    return Evaluation(mean_scores(scores), scores, mean_scores(soft), soft, *noises)


def _noise_alone(result: Images, options: EvaluateOptions) -> Evaluation:
    if not options.region:
        raise InputError("give a reference to score against, or a --region to measure the noise in")
    options.refuse(["picture"], "without a reference")
    found = open_series(plain(result, "the result"), options, options.series)
    if found.units != "hu":
        raise InputError("the noise is in HU, and the series does not hold CT numbers")
    noise = _noise(found.select(choose_slices(options.slices, len(found))), options.region)
    return Evaluation(Scores(*3 * [math.nan]), [], SoftTissueScores(*2 * [math.nan]), [], noise)


def _noise(series: Series, region: tuple[int, ...]) -> NoisePower:
    column, row, side = region
    regions = np.stack([square(image, row, column, side).copy() for image in series.images])
    if regions.shape[1:] != (side, side):
        raise InputError(f"--region leaves the image of {series.grid}; move it, or make it smaller")
    return noise_power(regions, series.grid)


def _sized_grid(
    sides: tuple[Source, Source], found: Series, truth: Series, options: EvaluateOptions
) -> ImageGrid:
    """Frequencies need the size of the result's pixels, which an array does not say."""
    if not is_bare(sides[0]):
        return found.grid
    if is_bare(sides[1]):
        return open_series(sides[0], options).grid
    return truth.grid.resized(found.grid.shape)
