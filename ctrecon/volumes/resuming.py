"""Solving the tiles that a shard lacks, into pieces that are kept on disk or in memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import starmap
from typing import Any, Protocol

import numpy as np

from ctrecon.io.files.partial import Partial, Shard
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.support.progress import Progress, advancing
from ctrecon.volumes.solving import Solved
from ctrecon.volumes.tiles import Tile


class InMemory:
    """Keeps pieces as a `Partial` does, for a run that has no files to go on from."""

    job, shard = "", Shard()

    def __init__(self) -> None:
        self._pieces: dict[str, dict[str, np.ndarray]] = {}

    def has(self, piece: str) -> bool:
        return False

    def save(self, piece: str, arrays: Mapping[str, np.ndarray]) -> None:
        self._pieces[piece] = dict(arrays)

    def load(self, piece: str) -> dict[str, np.ndarray]:
        return self._pieces[piece]

    @contextmanager
    def finishing(self, pieces: dict[int, str]) -> Iterator[list[str] | None]:
        yield list(pieces.values())


Pieces = Partial | InMemory


class Job(Protocol):
    """The method stage, for a scan or for images."""

    def reader(self, tiles: Sequence[Tile]) -> Callable[[Tile], np.ndarray]: ...

    def posed(self, tile: Tile, values: np.ndarray, /) -> Any: ...

    def solve_each(
        self, tiles: Iterable[Any], advance: Callable[[float], None]
    ) -> Iterator[tuple[Tile, Solved]]: ...


def solve_into(
    pieces: Pieces, job: Job, tiles: list[Tile], progress: Progress | None
) -> dict[int, str]:
    """Return the name of each of the shard's pieces, by the number of its tile."""
    mine = dict(list(enumerate(tiles))[pieces.shard.index :: pieces.shard.count])
    advance = advancing(progress, sum(len(tile.slices) for tile in mine.values()))
    names: dict[Tile, str] = {}
    reused = 0
    read = job.reader(list(mine.values()))

    def posed(number: int, tile: Tile) -> Any:
        """None if it is solved. The rays as they were read are freed before the solver runs."""
        nonlocal reused
        sinograms = read(tile)
        names[tile] = digest(f"{pieces.job} {number}".encode(), sinograms.data)
        if not pieces.has(names[tile]):
            return job.posed(tile, sinograms)
        reused += len(tile.slices)
        advance(len(tile.slices))
        return None

    for tile, solved in job.solve_each(filter(None, starmap(posed, mine.items())), advance):
        pieces.save(names[tile], solved.arrays())
    if reused:
        notes.info("%d slice(s) came from an earlier, unfinished run", reused)
    return {number: names[tile] for number, tile in mine.items()}
