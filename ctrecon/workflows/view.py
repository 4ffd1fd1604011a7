"""`ctrecon view`."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import SSIM_WINDOW
from ctrecon.evaluation.pairing import paired
from ctrecon.evaluation.sheets import Shown, is_picture, picture_file, slice_sheet
from ctrecon.evaluation.viewer.page import write_page
from ctrecon.intake.choice import choose_slices
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.images.series_files import is_bare
from ctrecon.options.commands import ViewOptions
from ctrecon.options.declaring import takes
from ctrecon.options.scan import Placement
from ctrecon.series import Series
from ctrecon.support.notes import notes
from ctrecon.support.tables import suggestion
from ctrecon.units import WINDOWS_HU
from ctrecon.volumes.destination import Destination
from ctrecon.workflows.evaluate import evaluate
from ctrecon.workflows.values import (
    Images,
    Reconstruction,
    opened,
    paths_among,
    plain,
    warn_of_deviation_maps,
)

# A browser lends a page only a few WebGL canvases.
MOST_RESULTS = 7


@takes(ViewOptions)
def view(*results: Images, options: ViewOptions) -> Path:
    """Show volumes side by side, in one file that names no patient.

    `series` and `slices` count in the reference, or else in the first result.

    results: Paths, results, `Series` or arrays of HU. A deviation map beside a path is shown too.
    """
    out, window, overwrite = options.out, options.window, options.overwrite
    if not (is_picture(out) or out.suffix.lower() in (".html", ".htm")):
        raise InputError(f"--out must end in .html or .png, unlike {out}")
    if window not in WINDOWS_HU:
        raise InputError(f"unknown window {window!r}; {suggestion(window, WINDOWS_HU)}")
    if not 1 <= len(results) <= MOST_RESULTS:
        raise InputError(f"give 1 to {MOST_RESULTS} results to view, not {len(results)}")
    found, truth = _in_one_place(results, options)
    inputs = paths_among(*results, options.reference)
    if is_picture(out):
        with picture_file(out, overwrite, inputs) as save:
            save(slice_sheet(found, truth, window=window))
        return out
    with claim(out, overwrite=overwrite, inputs=inputs), replacing(out) as draft:
        scores = [_scores(each.series, truth) for each in found]
        on_grid = truth and truth.reference(found[0].series.grid, max_hu=math.inf)
        for limit in write_page(draft, found, on_grid, scores, window):
            notes.info(limit)
    return out


def _in_one_place(
    results: Sequence[Images], options: ViewOptions
) -> tuple[list[Shown], Series | None]:
    """With the same slices and field of view, though each keeps its own matrix."""
    reference, number = options.reference, options.series
    given = [*([] if reference is None else [reference]), *results]
    sources = [plain(each, "what is to be viewed") for each in given]
    warn_of_deviation_maps(*sources)
    whole = [opened(each, options, None if index else number) for index, each in enumerate(sources)]
    if len({each.units for each in whole}) > 1:
        raise InputError("some of the series hold CT numbers and some do not; view them apart")
    bare, chosen = list(map(is_bare, sources)), choose_slices(options.slices, len(whole[0]))
    part, lead = whole[0].select(chosen), int(reference is not None)

    def narrowed(each: Series, is_array: bool) -> Series:
        if is_array or bare[0] or each is whole[0]:
            return each.select(chosen) if len(each) == len(whole[0]) else each
        return each.aligned_with(part) if len(each) > len(part) < len(whole[0]) else each

    with _naming("result 1"):
        first = narrowed(whole[lead], bare[lead])
    # A bare array lies where its reference does.
    frame, is_frame_bare = (part, bare[0]) if bare[lead] else (first, False)

    def placed(each: Series, is_array: bool, name: str) -> Series:
        with _naming(name):
            by_position = not (is_array or is_frame_bare)
            each = paired(frame, narrowed(each, is_array), placed=by_position, name=name)
        grid = frame.grid.resized(each.grid.shape)
        return replace(each, grid=grid, planes=frame.planes, header=frame.header)

    truth = placed(whole[0], bare[0], "the reference") if lead else None
    shown = []
    for count, index in enumerate(range(lead, len(given)), 1):
        each, deviation = whole[index], _deviation(given[index])
        label = each.provenance.label or "Result"
        shown.append(
            Shown(
                f"{count}: {label}" if len(results) > 1 else label,
                placed(each, bare[index], f"result {count}"),
                deviation and placed(replace(deviation, units=each.units), bare[index], "its map"),
            )
        )
    return shown, truth


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).partition("; ")[0]  # what follows is the cure for `evaluate`
        raise InputError(
            f"{name} does not go with the others: {cause}. Each must hold the first result's "
            "slices, and an array those alone or all of the reference's; check --slices"
        ) from None


def _deviation(result: Images) -> Series | None:
    if isinstance(result, Reconstruction):
        return result.deviation
    beside = [Destination(path.resolve()).deviation for path in paths_among(result)]
    return opened(beside[0], Placement()) if beside and beside[0].exists() else None


def _scores(result: Series, truth: Series | None) -> dict[str, str]:
    if truth is None or result.units != "hu" or min(result.grid.shape) < SSIM_WINDOW:
        return {}
    found = evaluate(result, truth)
    return found.mean.cells() | found.soft_tissue.cells()
