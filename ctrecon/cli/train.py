import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

import ctrecon
from ctrecon.cli.display import progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import (
    TrainOptions,
)
from ctrecon.support.notes import notes

# EX_TEMPFAIL: the run is saved but not finished, and should be started again.
STOPPED_EARLY = 75


@with_options(TrainOptions)
def command(
    recipe: Annotated[Path, Argument(help="A TOML recipe; see training/.")], **options: Any
) -> None:
    """Train a prior, on one device or under torchrun."""
    leads = os.getenv("RANK", "0") == "0"  # the ranks share one terminal or log
    with progress_of("Training") if leads else nullcontext() as progress:
        result = ctrecon.train(recipe, **options, progress=progress)
    if leads and result.finished:
        print(result.weights)
    elif leads:
        notes.info("Saved after %d images; the same command goes on from there", result.images)
    raise Exit(0 if result.finished else STOPPED_EARLY)
