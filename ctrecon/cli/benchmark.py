from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ctrecon
from ctrecon.cli import options as o
from ctrecon.cli.display import progress_of
from ctrecon.support.notes import notes


def command(
    suite: Annotated[
        str,
        Argument(
            help="quick, paper, paper-samplers, recent, realistic, cone, scanner, ablation, "
            "lesions, images or a TOML file."
        ),
    ],
    out: Annotated[Path, Option(help="The folder for results. A stopped run goes on.")],
    data: Annotated[
        Path | None, Option(help="A DICOM tree, a data set (its test split), or photographs.")
    ] = None,
    prior: o.PriorFile = None,
    prior_range: o.HuRange = None,
    weights: o.Weights = None,
    only: Annotated[
        list[str] | None,
        Option(metavar="ROW", help="Run this row alone, by its label or method. Repeatable."),
    ] = None,
    skip: Annotated[
        list[str] | None, Option(metavar="ROW", help="Leave this row out. Repeatable.")
    ] = None,
    reuse: Annotated[
        Path | None, Option(metavar="DIR", help="Take results that still hold from runs in here.")
    ] = None,
    export_scans: Annotated[
        bool, Option("--export-scans", help="Only write the scans, for a method of your own.")
    ] = False,
    seed: o.Seed = 0,
    device: o.Device = "auto",
    backend: o.Backend = "auto",
    shard: o.Shard = None,
) -> None:
    """Compare methods on your data, and write a report."""
    arguments = o.without(locals(), "shard")
    with progress_of("Benchmarking") as progress:
        report = ctrecon.benchmark(**arguments, shard=o.shard_of(shard), progress=progress)
    if export_scans:
        print(report)
    elif report:
        print(report.with_name("summary.md").read_text(encoding="utf-8"))
        notes.info("Wrote %s", report)
