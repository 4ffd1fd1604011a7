"""`ctrecon evaluate`."""

from contextlib import nullcontext
from dataclasses import dataclass

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import (
    Scores,
    SoftTissueScores,
    mean_scores,
    score,
    soft_tissue_score,
)
from ctrecon.evaluation.pairing import paired
from ctrecon.evaluation.sheets import Shown, picture_file, slice_sheet
from ctrecon.intake.choice import choose_slices
from ctrecon.io.images.series_files import is_bare
from ctrecon.options.commands import EvaluateOptions
from ctrecon.options.declaring import takes
from ctrecon.workflows.values import Images, opened, paths_among, plain, warn_of_deviation_maps


@dataclass(frozen=True)
class Evaluation:
    """`mean` and `soft_tissue` are the means of `slices` and `soft_tissue_slices`."""

    mean: Scores
    slices: list[Scores]
    soft_tissue: SoftTissueScores
    soft_tissue_slices: list[SoftTissueScores]

    def __repr__(self) -> str:
        cells = ", ".join(map(" ".join, (self.mean.cells() | self.soft_tissue.cells()).items()))
        return f"<Evaluation of {len(self.slices)} slice(s): {cells}>"


@takes(EvaluateOptions)
def evaluate(result: Images, reference: Images, options: EvaluateOptions) -> Evaluation:
    """Score each slice against the reference, clipped and averaged down to the result's grid.

    Slices are paired by position, or in order where one side is a bare array. `series` and
    `slices` count in the reference.

    result: The reconstruction: a path, a result, a `Series` or an array of HU.
    reference: The images that it should equal, in any of those forms.
    """
    sides = plain(result, "the result"), plain(reference, "the reference")
    warn_of_deviation_maps(*sides)
    found, truth = opened(sides[0], options), opened(sides[1], options, options.series)
    truth = truth.select(choose_slices(options.slices, len(truth)))
    if "attenuation" in (found.units, truth.units):
        raise InputError(
            "scores are in HU, and one of the series does not hold CT numbers; "
            "for solve's x, give 2000 * x - 1000"
        )
    truth = paired(found, truth, placed=not any(map(is_bare, sides))).reference(found.grid)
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
    return Evaluation(mean_scores(scores), scores, mean_scores(soft), soft)
