from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import ctrecon
from ctrecon.cli.options import with_options
from ctrecon.options.commands import (
    ViewOptions,
)


@with_options(ViewOptions)
def command(
    results: Annotated[list[Path], Argument(metavar="RESULT...", help="Any CT volumes.")],
    **options: Any,
) -> None:
    """Show results side by side. --series and --slices count in the reference, if there is one."""
    print(ctrecon.view(*results, **options))
