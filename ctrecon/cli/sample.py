from typing import Any

import ctrecon
from ctrecon.cli.display import progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import SampleOptions


@with_options(SampleOptions)
def command(**options: Any) -> None:
    """Draw images from a prior, to see what it has learnt."""
    with progress_of("Sampling") as progress:
        written = ctrecon.sample(**options, progress=progress)
    print(written)
