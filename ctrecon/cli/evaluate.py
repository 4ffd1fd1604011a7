import json
import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import print_table


def command(
    result: Annotated[Path, Argument(help="The reconstruction.")],
    reference: Annotated[Path, Argument(help="The images that it should equal.")],
    series: o.SeriesNumber = None,
    slices: o.Slices = None,
    as_json: Annotated[
        bool, Option("--json", help="Print JSON, with each slice's scores.")
    ] = False,
    picture: Annotated[
        Path | None, Option(help="A .png of some slices and their errors, the worst among them.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Score a reconstruction: over -1000 to 2000 HU, and in the body's soft tissue."""
    found = ctrecon.evaluate(**o.without(locals(), "as_json"))
    if not as_json:
        print_table(
            [{"slices": len(found.slices)} | found.mean.cells() | found.soft_tissue.cells()]
        )
        return
    pairs = (
        (found.mean, found.soft_tissue),
        *zip(found.slices, found.soft_tissue_slices, strict=True),
    )
    # JSON has no infinity, which is the PSNR of equal images, and no NaN.
    mean, *each = (
        {k: v if math.isfinite(v) else None for k, v in (whole._asdict() | soft._asdict()).items()}
        for whole, soft in pairs
    )
    print(json.dumps({**mean, "slices": each}, indent=2))
