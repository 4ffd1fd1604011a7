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
    reference: Annotated[
        Path | None, Argument(help="The images that it should equal. A --region needs none.")
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print JSON, with each slice's scores.")
    ] = False,
    **options: Any,
) -> None:
    """Score a reconstruction: over -1000 to 2000 HU, and in the body's soft tissue.

    --series and --slices count in the reference.
    """
    found = ctrecon.evaluate(result, reference, **options)
    sides = {"noise": found.noise, "reference_noise": found.reference_noise}
    noises = {name: noise for name, noise in sides.items() if noise}
    if as_json:
        print(json.dumps(_scores(found) | {n: _spectrum(v) for n, v in noises.items()}, indent=2))
        return
    if found.slices:
        print_table(
            [{"slices": len(found.slices)} | found.mean.cells() | found.soft_tissue.cells()]
        )
    if noises:
        rows = zip(("result", "reference"), noises.values(), strict=False)
        print_table([{"region of": name} | noise.cells() for name, noise in rows])


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    """JSON has no infinity, which is the PSNR of equal images, and no NaN."""
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _scores(found: Any) -> dict[str, Any]:
    pairs = (
        (found.mean, found.soft_tissue),
        *zip(found.slices, found.soft_tissue_slices, strict=True),
    )
    mean, *each = (_finite(whole._asdict() | soft._asdict()) for whole, soft in pairs)
    return {**mean, "slices": each} if each else {}


def _spectrum(noise: Any) -> dict[str, Any]:
    figures = "deviation_hu", "mean_frequency_per_mm", "peak_frequency_per_mm"
    curve = {name: getattr(noise, name).tolist() for name in ("frequencies_per_mm", "power")}
    return _finite({name: getattr(noise, name) for name in figures}) | curve
