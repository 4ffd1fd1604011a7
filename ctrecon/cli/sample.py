from pathlib import Path
from typing import Annotated

from typer import Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import progress_of


def command(
    out: Annotated[Path, Option(help="A PNG, JPEG or TIFF, with the samples side by side.")],
    prior: o.PriorFile = None,
    prior_range: o.HuRange = None,
    sde: Annotated[str, Option(help="vp (ancestral) or ve (predictor-corrector).")] = "vp",
    steps: Annotated[int, Option(help="Noise levels.")] = 1000,
    size: Annotated[int, Option(help="Pixels a side.")] = 128,
    samples: Annotated[int, Option(help="How many.")] = 4,
    seed: o.Seed = 0,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
) -> None:
    """Draw images from a prior, to see what it has learnt."""
    arguments = o.without(locals())
    with progress_of("Sampling") as progress:
        written = ctrecon.sample(**arguments, progress=progress)
    print(written)
