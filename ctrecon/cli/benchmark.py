from typing import Annotated, Any

from typer import Argument

import ctrecon
from ctrecon.cli.display import progress_of
from ctrecon.cli.options import with_options
from ctrecon.options.commands import BenchmarkOptions
from ctrecon.support.notes import notes

SUITES = (
    "quick, paper, paper-samplers, recent, realistic, cone, scanner, ablation, lesions, low-dose, "
    "physics, images"
)


@with_options(BenchmarkOptions)
def command(
    suite: Annotated[str, Argument(help=f"{SUITES} or a TOML file.")], **options: Any
) -> None:
    """Compare methods on your data, and write a report."""
    with progress_of("Benchmarking") as progress:
        report = ctrecon.benchmark(suite, **options, progress=progress)
    if options["export_scans"]:
        print(report)
    elif report:
        print(report.with_name("summary.md").read_text(encoding="utf-8"))
        notes.info("Wrote %s", report)
