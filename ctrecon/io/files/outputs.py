"""Claiming an output: one writer, no input touched, nothing replaced unasked."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.files.locks import holding


def locked(out: Path, *, wait_seconds: float = 0) -> AbstractContextManager[None]:
    """Be the only writer of `out`."""
    out = out.resolve()
    return holding(out.with_name(f".{out.name}.lock"), out, wait_seconds)


def check_output(out: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse an `out` that is, holds or lies in an input, or that exists without `overwrite`."""
    target = out.resolve()
    for source in inputs:
        resolved = source.resolve()
        if target.is_relative_to(resolved) or resolved.is_relative_to(target):
            raise InputError(f"{out} overlaps the input {source}; write somewhere else")
    if is_occupied(out) and not overwrite:
        raise InputError(f"{out} exists; add --overwrite to replace it")


def is_occupied(out: Path) -> bool:
    return any(out.iterdir()) if out.is_dir() else out.exists()


@contextmanager
def claim(out: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Check and lock an output that is one file."""
    if out.is_dir():
        raise InputError(f"{out} is a folder; name a file")
    check_output(out, overwrite=True, inputs=inputs)
    with locked(out):
        check_output(out, overwrite=overwrite)
        yield
