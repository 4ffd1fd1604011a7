import json
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ctrecon
from ctrecon.cli.display import print_table
from ctrecon.cli.options import with_options
from ctrecon.options.commands import (
    EvaluateOptions,
)


@with_options(EvaluateOptions)
def command(
    result: Annotated[Path, Argument(help="The reconstruction.")],
    reference: Annotated[Path, Argument(help="The images that it should equal.")],
    as_json: Annotated[
        bool, Option("--json", help="Print JSON, with each slice's scores.")
    ] = False,
    **options: Any,
) -> None:
    """Score a reconstruction: over -1000 to 2000 HU, and in the body's soft tissue.

    --series and --slices count in the reference.
    """
    found = ctrecon.evaluate(result, reference, **options)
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
