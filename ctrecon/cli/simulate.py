from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import ctrecon
from ctrecon.cli.display import progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import (
    SimulateOptions,
)


@with_options(SimulateOptions)
def command(
    source: Annotated[
        Path, Argument(metavar="SERIES", help="DICOM, NIfTI, NRRD, MetaImage or .npy.")
    ],
    **options: Any,
) -> None:
    """Scan CT images from a few views, or add the noise of a lower --dose."""
    with progress_of("Simulating") as progress:
        ctrecon.simulate(source, **options, progress=progress)
    print(Path(options["out"]))
