"""Writing that either completes or leaves what was there."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, for a file or a folder, that takes the place of `path` on success.

    The caller must be the only writer of `path`. What a killed writer left is cleared first.
    """
    scratch = path.with_name(f".{path.name}.writing")
    path.parent.mkdir(parents=True, exist_ok=True)
    remove(scratch)
    scratch.mkdir()
    try:
        draft = scratch / path.name
        yield draft
        for file in [draft] if draft.is_file() else draft.iterdir():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        if path.is_dir():
            path.rename(scratch / f"old-{path.name}")
        draft.replace(path)
    finally:
        remove(scratch)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
