"""The `ctrecon` command. Nothing here imports torch until a command runs."""

import io
import re
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ctrecon.cli import (
    benchmark,
    calibrate,
    demo,
    denoise,
    doctor,
    evaluate,
    inspect,
    prepare,
    reconstruct,
    restore,
    sample,
    simulate,
    train,
    view,
)
from ctrecon.cli.display import showing_notes
from ctrecon.cli.options import SectionedCommand
from ctrecon.errors import InputError, is_out_of_memory
from ctrecon.version import VERSION

USER_ERROR = 2
TO_SAVE_MEMORY = {
    "simulate": "lower --size or --views",
    "reconstruct": "lower --size, --views, --samples or --set steps",
    "calibrate": "take fewer --slices or --views",
    "denoise": "leave out the neighbours with --no-volume",
    "evaluate": "score fewer --slices",
    "view": "view fewer --slices",
    "prepare": "lower --workers, or the size in the --recipe",
    "train": "lower --set machine.micro_batch or machine.workers, or --set machine.recompute=true",
    "sample": "lower --size, --samples or --steps",
    "benchmark": "lower the size, views, samples or steps in the suite",
    "restore": "lower --samples or --set steps, or shrink the image",
}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (
    *(demo, inspect, denoise, simulate, calibrate, reconstruct, evaluate, view),
    *(prepare, train, sample, benchmark, restore, doctor),
):
    app.command(module.__name__.rpartition(".")[2], cls=SectionedCommand)(module.command)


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
    """Denoise low-dose CT, and reconstruct CT from few views. For research use only."""


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a job's locale may lack a description's letters
    try:
        with showing_notes():
            app(arguments, prog_name="ctrecon")
    except Exception as error:
        words = sys.argv[1:] if arguments is None else arguments
        if (message := _explanation(error, words[0] if words else "")) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        sys.exit(USER_ERROR)


def _explanation(error: Exception, command: str) -> str | None:
    """The cause and the cure of an error, unless it is a bug."""
    to_save_memory = TO_SAVE_MEMORY.get(command, "free some, or ask for a job with more")
    if is_out_of_memory(error):
        where = "the GPU's" if re.search(r"\b(CU[A-Z]+|MPS|HIP)", str(error)) else "main"
        return f"{where} memory ran out; {to_save_memory}"
    if isinstance(error, InputError):
        # A reader cannot tell a huge file from a damaged header.
        doubt = f", or memory ran out; {to_save_memory}"
        return str(error) + (doubt if is_out_of_memory(error.__cause__) else "")
    if isinstance(error, OSError):
        where = f" ({error.filename})" if error.filename else ""
        cause = error.strerror or str(error).partition("\n")[0]
        return f"{cause}{where}; fix that and run the command again"
    return None
