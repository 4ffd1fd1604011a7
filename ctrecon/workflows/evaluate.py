"""`ctrecon evaluate`."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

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
from ctrecon.io.images.series_files import is_bare
from ctrecon.keywords import documented
from ctrecon.measurement.intake.options import PathLike, choose_slices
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


@documented()
def evaluate(
    result: Images,
    reference: Images,
    *,
    series: int | None = None,
    slices: str | Sequence[int] | None = None,
    picture: PathLike | None = None,
    overwrite: bool = False,
) -> Evaluation:
    """Score each slice against the reference, clipped and averaged down to the result's grid.

    Slices are paired by position, or in order where one side is a bare array.

    result: The reconstruction: a path, a result, a `Series` or an array of HU.
    reference: The images that it should equal, in any of those forms.
    series: Which series of the reference, as `ctrecon inspect` numbers them.
    slices: Which slices of the reference, from 0, such as 0,4,10:20. They keep its order.
    picture: A `.png` file for a sheet of some slices and their errors, the worst among them.
    """
    sides = plain(result, "the result"), plain(reference, "the reference")
    warn_of_deviation_maps(*sides)
    found, truth = opened(sides[0]), opened(sides[1], series)
    truth = truth.select(choose_slices(slices, len(truth)))
    if "attenuation" in (found.units, truth.units):
        raise InputError(
            "scores are in HU, and one of the series does not hold CT numbers; "
            "for solve's x, give 2000 * x - 1000"
        )
    truth = paired(found, truth, placed=not any(map(is_bare, sides))).reference(found.grid)
    inputs = paths_among(*sides)
    with picture_file(Path(picture), overwrite, inputs) if picture else nullcontext() as save:
        pairs = zip(found.images, truth.images, strict=True)
        both = [(score(*pair), soft_tissue_score(*pair)) for pair in pairs]
        scores, soft = [each for each, _ in both], [each for _, each in both]
        if save:
            worst = scores.index(min(scores))
            save(slice_sheet([Shown(found.label or "Result", found)], truth, including=worst))
    return Evaluation(mean_scores(scores), scores, mean_scores(soft), soft)
