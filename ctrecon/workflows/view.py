"""`ctrecon view`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.evaluation.metrics import SSIM_WINDOW
from ctrecon.evaluation.sheets import Shown, is_picture, picture_file, slice_sheet
from ctrecon.evaluation.viewer.labels import labels_of
from ctrecon.evaluation.viewer.page import Pane, write_page
from ctrecon.evaluation.viewer.placing import Frame, Given, Placed
from ctrecon.intake.choice import choose_slices, open_series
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

# More would be too small to read on one screen.
MOST_RESULTS = 7
NO_RECORD = (
    "A .npy file or an array holds no record of its run, so that run's warnings are not here."
)
NOT_SCORED = "It has no scores, which need the same slices and field of view as the reference's."


@takes(ViewOptions)
def view(*results: Images, options: ViewOptions) -> Path:
    """Show volumes side by side, in one file that names no patient.

    `series`, `slices` and an array's sizes are those of the reference, or else of the first result.

    results: Paths, results, `Series` or arrays of HU. A deviation map beside a path is shown too.
    """
    out, window, overwrite = options.out, options.window, options.overwrite
    if not (is_picture(out) or out.suffix.lower() in (".html", ".htm")):
        raise InputError(f"--out must end in .html or .png, unlike {out}")
    if window not in WINDOWS_HU:
        raise InputError(f"unknown window {window!r}; {suggestion(window, WINDOWS_HU)}")
    if not 1 <= len(results) <= MOST_RESULTS:
        raise InputError(f"give 1 to {MOST_RESULTS} results to view, not {len(results)}")
    given = _opened(results, options)
    lead, found = given[0], given[-len(results) :]
    chosen = choose_slices(options.slices, len(lead.series))
    frame = Frame(lead, found[0], chosen, may_interpolate=not is_picture(out))
    truth = None if options.reference is None else frame.place(lead)
    placed = [frame.place(each) for each in found]
    labels = labels_of([each.series for each in found])
    shown = [
        Shown(label, own.series, _deviation(result, each, frame))
        for label, own, result, each in zip(labels, placed, results, found, strict=True)
    ]
    inputs = paths_among(*results, options.reference)
    if is_picture(out):
        with picture_file(out, overwrite, inputs) as save:
            save(slice_sheet(shown, truth and truth.series, window=window))
        return out
    with claim(out, overwrite=overwrite, inputs=inputs), replacing(out) as draft:
        limits = write_page(
            draft,
            [_pane(*each, truth) for each in zip(shown, found, placed, strict=True)],
            truth and _reference_pane(truth, shown[0].series),
            slice_numbers=frame.slice_numbers,
            is_sized=not frame.is_bare or options.pixel_size_mm is not None,
            window=window,
        )
    for limit in limits:
        notes.info(limit)
    return out


def _opened(results: Sequence[Images], options: ViewOptions) -> list[Given]:
    """The reference comes first, if there is one."""
    named = {} if options.reference is None else {"the reference": options.reference}
    named |= {f"result {count}": each for count, each in enumerate(results, 1)}
    sources = [plain(each, "what is to be viewed") for each in named.values()]
    warn_of_deviation_maps(*sources)
    whole = [opened(each, options, None if i else options.series) for i, each in enumerate(sources)]
    if len({each.units for each in whole}) > 1:
        raise InputError("some of the series hold CT numbers and some do not; view them apart")
    if is_bare(sources[0]) and options.pixel_size_mm:
        sizes = Placement(**options.model_dump(include={"pixel_size_mm", "slice_spacing_mm"}))
        whole[0] = replace(open_series(sources[0], sizes), units=whole[0].units)
    return list(map(Given, named, whole, map(is_bare, sources)))


def _deviation(result: Images, given: Given, frame: Frame) -> Series | None:
    if isinstance(result, Reconstruction):
        found = result.deviation
    else:
        beside = [Destination(path.resolve()).deviation for path in paths_among(result)]
        found = opened(beside[0], Placement()) if beside and beside[0].exists() else None
    if found is None:
        return None
    found = replace(found, units=given.series.units)
    return frame.place(Given(f"the map of {given.name}", found, given.is_bare)).series


def _pane(shown: Shown, given: Given, placed: Placed, truth: Placed | None) -> Pane:
    remarks = list(filter(None, [NO_RECORD * given.is_bare, placed.remark]))
    if truth is None or shown.series.units != "hu" or min(shown.series.grid.shape) < SSIM_WINDOW:
        return Pane(shown, remarks)
    if placed.is_interpolated or truth.is_interpolated:
        return Pane(shown, [*remarks, NOT_SCORED])
    found = evaluate(shown.series, truth.series)
    cells = found.mean.cells() | found.soft_tissue.cells()
    return Pane(shown, remarks, cells, [each.psnr_db for each in found.slices])


def _reference_pane(truth: Placed, first: Series) -> Pane:
    """Padding is raised to air before it is averaged with anything, as it is for the scores."""
    series = truth.series
    if series.grid.shape != first.grid.shape:
        series = series.reference(max_hu=math.inf)
    return Pane(Shown("Reference", series), [truth.remark] if truth.remark else [])
