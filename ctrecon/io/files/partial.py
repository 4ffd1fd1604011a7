"""The folder beside an output where a long run keeps its finished pieces.

A piece is named by a hash of all that decides it, so a changed command or input never reuses one.
Shards of one job share the folder, and the last to finish publishes the output.
"""

import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import remove, replacing
from ctrecon.io.files.locks import holding
from ctrecon.io.files.outputs import locked
from ctrecon.io.files.versions import stamp

# Shards hold the output's lock only to join and to leave, so they wait their turn.
SHARD_WAIT_SECONDS = 120
MARKER = "unfinished.json"


@dataclass(frozen=True)
class Shard:
    """Part `index`, from 0, of `count`."""

    index: int = 0
    count: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.index < self.count:
            raise InputError(f"--shard K/N needs 0 <= K < N, not {self.index}/{self.count}")


class Partial:
    def __init__(self, out: Path, job: str, shard: Shard) -> None:
        out = out.resolve()
        self.out, self.job, self.shard = out, job, shard
        self.folder = out.with_name(f"{out.name}.partial")
        # Given up before the folder goes: NFS and Windows cannot remove a file that is open.
        self._place = ExitStack()

    @property
    def was_publishing(self) -> bool:
        """Whether this same job was stopped while it wrote the output, which is then its own."""
        return (self.folder / f"{self.job}.publishing").exists()

    @contextmanager
    def joined(self, check: Callable[[], None]) -> Iterator[None]:
        """Take this shard's place, once `check` has passed under the output's lock."""
        with ExitStack() as held:
            if self.shard.count == 1:
                held.enter_context(locked(self.out))
            held.enter_context(self._place)
            with self._turn():
                check()
                self._create()
                self._refuse_rivals()
                own = self._shard_file(self.shard.index, "lock")
                self._place.enter_context(holding(own, self.out))
                self._shard_file(self.shard.index, "json").unlink(missing_ok=True)
            try:
                yield
            except BaseException:
                self._place.close()
                if self.shard.count == 1 and not any(self.folder.glob("*.npz")):
                    remove(self.folder)
                raise

    def has(self, piece: str) -> bool:
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(self._path(piece)) as file:
            return file.testzip() is None
        return False

    def save(self, piece: str, arrays: Mapping[str, np.ndarray]) -> None:
        with replacing(self._path(piece)) as draft:
            np.savez(draft, **cast(dict[str, Any], arrays))

    def load(self, piece: str) -> dict[str, np.ndarray]:
        with np.load(self._path(piece)) as file:
            # An earlier release under NumPy 2.0 or 2.1 stored this option as an array.
            return {name: file[name] for name in file if name != "allow_pickle"}

    @contextmanager
    def finishing(self, pieces: dict[int, str]) -> Iterator[list[str] | None]:
        """Report this shard's numbered pieces. The last shard gets all, in order, to publish."""
        with self._turn():
            self._place.close()
            with replacing(self._shard_file(self.shard.index, "json")) as draft:
                draft.write_text(json.dumps(list(pieces.items())))
            lists = [self._shard_file(index, "json") for index in range(self.shard.count)]
            if not all(path.exists() for path in lists):
                yield None
                return
            numbered = [pair for path in lists for pair in json.loads(path.read_text())]
            (self.folder / f"{self.job}.publishing").touch()
            yield [piece for _, piece in sorted(numbered)]
            remove(self.folder)

    def _turn(self) -> AbstractContextManager[None]:
        if self.shard.count == 1:
            return nullcontext()
        return locked(self.out, wait_seconds=SHARD_WAIT_SECONDS)

    def _create(self) -> None:
        if not self.folder.exists():
            with replacing(self.folder) as draft:
                draft.mkdir()
                (draft / MARKER).write_text(json.dumps(stamp("results")))
        elif not (self.folder / MARKER).is_file():
            raise InputError(f"{self.folder} is in the way of the unfinished slices; move it")

    def _refuse_rivals(self) -> None:
        fellows = {self._shard_file(index, "lock") for index in range(self.shard.count)}
        fellows.remove(self._shard_file(self.shard.index, "lock"))
        for path in set(self.folder.glob("*.lock")) - fellows:
            with holding(path, self.out):
                pass

    def _shard_file(self, index: int, suffix: str) -> Path:
        return self.folder / f"{self.job}-{index}-of-{self.shard.count}.{suffix}"

    def _path(self, piece: str) -> Path:
        return self.folder / f"{piece}.npz"
