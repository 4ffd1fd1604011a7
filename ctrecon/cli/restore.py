from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import ctrecon
from ctrecon.cli.display import progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import (
    RestoreOptions,
)


@with_options(RestoreOptions)
def command(
    task: Annotated[str, Argument(metavar="TASK", help="inpaint or colorize.")],
    image: Annotated[Path, Argument(help="A PNG, JPEG or TIFF; or CT, for inpainting.")],
    **options: Any,
) -> None:
    """Fill in missing pixels, or colour a grey photograph."""
    with progress_of("Restoring") as progress:
        written = ctrecon.restore(task, image, **options, progress=progress)
    print(*written, sep="\n")
