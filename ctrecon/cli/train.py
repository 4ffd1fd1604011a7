import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import progress_of
from ctrecon.io.files.text import parse_assignments
from ctrecon.support.notes import notes

# EX_TEMPFAIL: the run is saved but not finished, and should be started again.
STOPPED_EARLY = 75


def command(
    recipe: Annotated[Path, Argument(help="A TOML recipe; see training/.")],
    data: Annotated[Path, Option(help="A data set from `ctrecon prepare`.")],
    out: Annotated[Path, Option(help="The run's folder. A run that is there resumes.")],
    assignments: o.Assignments = None,
    init: Annotated[str | None, Option(help="Weights to fine-tune, or 'bundled'.")] = None,
    init_range: o.HuRange = None,
    device: o.Device = "auto",
) -> None:
    """Train a prior, on one device or under torchrun."""
    arguments = o.without(locals(), "assignments")
    settings = parse_assignments(assignments or [])
    leads = os.getenv("RANK", "0") == "0"  # the ranks share one terminal or log
    with progress_of("Training") if leads else nullcontext() as progress:
        result = ctrecon.train(**arguments, settings=settings, progress=progress)
    if leads and result.finished:
        print(result.weights)
    elif leads:
        notes.info("Saved after %d images; the same command goes on from there", result.images)
    raise Exit(0 if result.finished else STOPPED_EARLY)
