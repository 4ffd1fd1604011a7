from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ctrecon
from ctrecon.cli.display import exit_with_outcomes, progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import (
    ReconstructOptions,
)


@with_options(ReconstructOptions)
def command(
    source: Annotated[
        Path, Argument(metavar="INPUT", help="A scan, a sinogram, views, or images to scan.")
    ],
    all_series: Annotated[bool, Option("--all-series", help="Do every series of a tree.")] = False,
    **options: Any,
) -> None:
    """Reconstruct CT slices. A stopped run goes on where it was."""
    with progress_of("Reconstructing") as progress:
        run = ctrecon.reconstruct_all if all_series else ctrecon.reconstruct
        result = run(source, **options, progress=progress)
    if isinstance(result, list):
        exit_with_outcomes(result)
    if result:
        print(*filter(None, [result.check, Path(options["out"])]), sep="\n")
