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
) -> None:
    """Score a reconstruction: PSNR and SSIM over -1000 to 2000 HU, and RMSE."""
    found = ctrecon.evaluate(result, reference, series=series, slices=slices)
    if not as_json:
        print_table([{"slices": len(found.slices)} | formatted(found.mean)])
        return
    # JSON has no infinity, which is the PSNR of equal images.
    mean, *each = (
        {name: value if math.isfinite(value) else None for name, value in scores._asdict().items()}
        for scores in (found.mean, *found.slices)
    )
    print(json.dumps({**mean, "slices": each}, indent=2))


def formatted(scores: tuple[float, float, float]) -> dict[str, str]:
    psnr_db, ssim, rmse_hu = scores
    return {"PSNR dB": f"{psnr_db:.2f}", "SSIM": f"{ssim:.4f}", "RMSE HU": f"{rmse_hu:.1f}"}
