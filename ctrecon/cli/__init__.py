"""The `ctrecon` command. Nothing here imports torch until a command runs."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ctrecon.cli import (
    benchmark,
    demo,
    doctor,
    evaluate,
    inspect,
    prepare,
    reconstruct,
    restore,
    sample,
    simulate,
    train,
)
from ctrecon.cli.display import showing_notes
from ctrecon.errors import InputError
from ctrecon.version import VERSION

USER_ERROR = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (
    *(demo, inspect, simulate, reconstruct, evaluate),
    *(prepare, train, sample, benchmark, restore, doctor),
):
    app.command(module.__name__.rpartition(".")[2])(module.command)


def _print_version(asked: bool) -> None:
    if asked:
        print(VERSION)
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Reconstruct CT from few views with a diffusion prior. For research use only."""


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a job's locale may lack a description's letters
    try:
        with showing_notes():
            app(arguments, prog_name="ctrecon")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(USER_ERROR)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        cause = error.strerror or str(error).partition("\n")[0]
        print(f"error: {cause}{where}; fix that and run the command again", file=sys.stderr)
        sys.exit(USER_ERROR)
