from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import progress_of
from ctrecon.io.files.text import parse_assignments

METHODS_HELP = "mcg, mcg-vp, mcg-pc, score-sde, repaint, ddrm, dps, dds or score-ct."
MASK_HELP = "An image, white where missing; or alpha, box, extreme, random or strokes."


def command(
    task: Annotated[str, Argument(metavar="TASK", help="inpaint or colorize.")],
    image: Annotated[Path, Argument(help="A PNG, JPEG or TIFF; or CT, for inpainting.")],
    out: Annotated[Path, Option(help="An image; for CT, what `reconstruct` writes.")],
    mask: Annotated[str | None, Option(metavar="IMAGE|KIND", help=MASK_HELP)] = None,
    method: Annotated[str, Option(help=METHODS_HELP)] = "mcg",
    preset: o.Preset = "default",
    assignments: o.Assignments = None,
    prior: o.PriorFile = None,
    prior_range: o.HuRange = None,
    samples: Annotated[int, Option(help="Write K solutions beside their mean.")] = 1,
    seed: o.Seed = 0,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
) -> None:
    """Fill in missing pixels, or colour a grey photograph."""
    arguments = o.without(locals(), "assignments")
    settings = parse_assignments(assignments or [])
    with progress_of("Restoring") as progress:
        written = ctrecon.restore(**arguments, settings=settings, progress=progress)
    print(*written, sep="\n")
