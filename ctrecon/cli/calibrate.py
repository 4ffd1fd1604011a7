from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import ctrecon
from ctrecon.cli.options import with_options
from ctrecon.options.commands import CalibrateOptions


@with_options(CalibrateOptions)
def command(
    source: Annotated[Path, Argument(metavar="SCAN", help="A scan, a sinogram or views.")],
    **options: Any,
) -> None:
    """Find a scanner's faults in a scan, and store them for its other scans."""
    print(ctrecon.calibrate(source, **options))
