"""`ctrecon demo`."""

from pathlib import Path

from ctrecon.evaluation.metrics import Scores
from ctrecon.io.files.outputs import check_output
from ctrecon.io.images.examples import head_slice
from ctrecon.options.commands import DemoOptions
from ctrecon.options.declaring import takes
from ctrecon.support.notes import notes
from ctrecon.workflows.evaluate import evaluate
from ctrecon.workflows.reconstruct import reconstruct
from ctrecon.workflows.simulate import simulate
from ctrecon.workflows.view import view

VIEWS, SIZE = 30, 256


@takes(DemoOptions)
def demo(options: DemoOptions) -> dict[str, Scores]:
    """Recover a real head slice from 30 views, and return each method's scores."""
    out, overwrite, progress = options.out, options.overwrite, options.progress
    picture, page, source = Path(out, "comparison.png"), Path(out, "view.html"), head_slice()
    for path in (picture, page):
        check_output(path, overwrite=overwrite)
    scan = simulate(source, views=VIEWS, size=SIZE, ideal=True)
    notes.info("A real head slice, from %d views with no noise, at %d pixels", VIEWS, SIZE)
    ours = reconstruct(scan, out=Path(out, "series"), overwrite=overwrite, progress=progress)
    results = {"FBP": reconstruct(scan, method="fbp"), "MCG": ours}
    found = {name: result for name, result in results.items() if result}
    for path in (picture, page):
        view(*found.values(), reference=source, out=path, overwrite=overwrite)
    return {name: evaluate(result, source).mean for name, result in found.items()}
