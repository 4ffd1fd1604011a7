"""Claiming an output: one writer, no input touched, nothing replaced unasked."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ctrecon.errors import InputError


@contextmanager
def locked(out: Path, *, wait_seconds: float = 0) -> Iterator[None]:
    """Be the only writer of `out`. The system frees the lock of a killed process."""
    out = out.resolve()
    path = out.with_name(f".{out.name}.lock")
    lock = FileLock(path)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=wait_seconds)
    except Timeout:
        raise InputError(f"another run is writing {out}; wait for it or change --out") from None
    except OSError as error:
        raise InputError(f"cannot write in {out.parent}: {error.strerror}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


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
