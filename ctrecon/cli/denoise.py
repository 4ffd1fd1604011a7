from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ctrecon
from ctrecon.cli.display import exit_with_outcomes, progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import DenoiseOptions


@with_options(DenoiseOptions)
def command(
    source: Annotated[
        Path, Argument(metavar="SERIES", help="DICOM, NIfTI, NRRD, MetaImage, .h5 or .npy.")
    ],
    all_series: Annotated[bool, Option("--all-series", help="Do every series of a tree.")] = False,
    **options: Any,
) -> None:
    """Take the noise out of low-dose CT. A stopped run goes on where it was."""
    with progress_of("Denoising") as progress:
        run = ctrecon.denoise_all if all_series else ctrecon.denoise
        result = run(source, **options, progress=progress)
    if isinstance(result, list):
        exit_with_outcomes(result)
    if result:
        print(Path(options["out"]))
