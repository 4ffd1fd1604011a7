from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import print_skipped, print_table, progress_of


def command(
    source: Annotated[Path, Argument(help="DICOM, as a tree or zip; or a folder of photographs.")],
    out: Annotated[Path, Option(help="The data set, an HDF5 file.")],
    recipe: Annotated[Path | None, Option(help="A TOML recipe; see data_prep/.")] = None,
    workers: Annotated[int | None, Option(help="Slices decoded at once.")] = None,
    names: o.Names = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Make a training data set, split by patient."""
    arguments = o.without(locals(), "names")
    with progress_of("Preparing") as progress:
        done = ctrecon.prepare(**arguments, progress=progress)
    print_table(
        [
            {"split": split, "patients": done.patients[split], "slices": slices}
            for split, slices in done.slices.items()
        ]
    )
    print_skipped(done.skipped, names=names)
