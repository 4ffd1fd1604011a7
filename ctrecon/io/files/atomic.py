"""Writing that either completes or leaves what was there."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, for a file or a folder, that takes the place of `path` on success.

    The caller must be the only writer of `path`. What a killed writer left is cleared first.
    """
    with _scratch(path) as scratch:
        draft = scratch / path.name
        yield draft
        for file in [draft] if draft.is_file() else draft.iterdir():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        if path.is_dir():
            path.rename(scratch / f"old-{path.name}")
        draft.replace(path)


def remove(path: Path) -> None:
    """Remove a file, or a whole folder at once."""
    if path.is_dir() and not path.is_symlink():
        with _scratch(path) as scratch:
            path.rename(scratch / path.name)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """An empty, hidden folder beside `path`.

    NFS and Windows keep a file that is open, as in a viewer. The next writer clears it.
    """
    hidden = path.with_name(f".{path.name}.writing")
    shutil.rmtree(hidden, ignore_errors=True)
    try:
        (scratch := hidden / secrets.token_hex(4)).mkdir(parents=True)
        yield scratch
    finally:
        shutil.rmtree(hidden, ignore_errors=True)
