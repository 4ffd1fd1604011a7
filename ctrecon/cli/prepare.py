from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import ctrecon
from ctrecon.cli.display import print_skipped, print_table, progress_of
from ctrecon.cli.options import Names, with_options
from ctrecon.options.commands import (
    PrepareOptions,
)


@with_options(PrepareOptions)
def command(
    source: Annotated[Path, Argument(help="A tree of CT images in any format, or of photographs.")],
    names: Names = False,
    **options: Any,
) -> None:
    """Make a training data set, split by patient."""
    with progress_of("Preparing") as progress:
        done = ctrecon.prepare(source, **options, progress=progress)
    print_table(
        [
            {"split": split, "patients": done.patients[split], "slices": slices}
            for split, slices in done.slices.items()
        ]
    )
    print_skipped(done.skipped, names=names)
