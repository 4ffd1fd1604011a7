from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ctrecon
from ctrecon.cli import options as o


def command(
    results: Annotated[list[Path], Argument(metavar="RESULT...", help="Any CT volumes.")],
    out: Annotated[Path, Option(help="A .html page that works offline, or a .png sheet.")],
    reference: Annotated[Path | None, Option(help="The images that they should equal.")] = None,
    series: o.SeriesNumber = None,
    slices: o.Slices = None,
    window: Annotated[str, Option(help="'soft tissue', lung, bone or brain.")] = "soft tissue",
    overwrite: o.Overwrite = False,
) -> None:
    """Show results side by side. --series and --slices count in the reference, if there is one."""
    print(ctrecon.view(*results, **o.without(locals(), "results")))
