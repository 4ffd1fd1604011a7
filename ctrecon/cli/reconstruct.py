from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import ctrecon
from ctrecon.cli.display import print_table, progress_of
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
        print_table([{"series": r.number, "state": r.state, "detail": r.detail} for r in result])
        failed = sum(outcome.state == "failed" for outcome in result)
        print(f"{len(result) - failed} of {len(result)} series done")
        raise Exit(1 if failed else 0)
    if result:
        print(*filter(None, [result.check, Path(options["out"])]), sep="\n")
