from pathlib import Path
from typing import Annotated

from typer import Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import print_table, progress_of
from ctrecon.support.notes import notes


def command(
    out: Annotated[Path, Option(help="The folder for the series, a picture and a page.")] = Path(
        "demo"
    ),
    overwrite: o.Overwrite = False,
) -> None:
    """Recover a real CT slice from 30 views, with no download."""
    with progress_of("Reconstructing") as progress:
        scores = ctrecon.demo(out=out, overwrite=overwrite, progress=progress)
    print_table([{"method": name} | found.cells() for name, found in scores.items()])
    notes.info("Wrote comparison.png, the page view.html and the DICOM series in %s", out)
