from typing import Any

import ctrecon
from ctrecon.cli.display import print_table, progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import DemoOptions
from ctrecon.support.notes import notes


@with_options(DemoOptions)
def command(**options: Any) -> None:
    """Recover a real CT slice from 30 views, with no download."""
    with progress_of("Reconstructing") as progress:
        scores = ctrecon.demo(**options, progress=progress)
    print_table([{"method": name} | found.cells() for name, found in scores.items()])
    out = options["out"]
    notes.info("Wrote comparison.png, the page view.html and the DICOM series in %s", out)
