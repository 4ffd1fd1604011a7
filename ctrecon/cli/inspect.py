from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import ctrecon
from ctrecon.cli.display import print_facts, print_skipped, print_table
from ctrecon.cli.options import Names, with_options
from ctrecon.options.scan import Placement


@with_options(Placement)
def command(
    path: Annotated[Path, Argument(help="Images, a scan, views, a data set or weights.")],
    names: Names = False,
    **options: Any,
) -> None:
    """Say what a file or folder holds."""
    found = ctrecon.inspect(path, **options)
    print(found.kind if found.rows else "No CT series")
    if len(found.rows) == 1 and found.kind != "DICOM":
        print_facts(found.rows[0])
    elif found.rows:
        print_table(found.rows)
    print_skipped(found.skipped, names=names)
