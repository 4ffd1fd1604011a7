"""Sorting the slices of one series UID into stacks: one geometry, kernel and acquisition."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ctrecon.io.images.dicom.decoding.pixels import PixelReader
from ctrecon.io.images.dicom.slices import DIRECTION_TOLERANCE, Slice

SAME_POSITION_MM = 0.01
SPACING_TOLERANCE = 1e-4
MOST_LOCALISERS = 2
LOCALISER_COSINE = 0.9
FEWEST_INTERLEAVED = 5

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def sort_into_stacks(slices: list[Slice]) -> tuple[list[list[Slice]], list[tuple[Slice, str]]]:
    """The stacks, each in order along its normal, and the slices left out with the reason."""
    stacks: list[list[Slice]] = []
    left_out, groups = [], []
    for group in by_geometry(slices):
        originals, copies = _without_copies(group)
        groups.append(originals)
        left_out += [(copy, "copy of another file") for copy in copies]
    largest = max(groups, key=len)
    for group in groups:
        cosine = abs(group[0].plane.normal @ largest[0].plane.normal)
        few = len(group) <= MOST_LOCALISERS and len(group) < len(largest)
        if few and cosine < LOCALISER_COSINE:
            left_out += [(piece, "localiser") for piece in group]
        else:
            stacks += map(by_height, _passes(group))
    return stacks, left_out


def _passes(slices: list[Slice]) -> list[list[Slice]]:
    """Split by the surest sign first: a named phase outranks acquisitions, and both times."""
    return [
        sweep
        for phase in _runs(slices, lambda piece: piece.phase)
        for acquisition in _runs(phase, lambda piece: piece.acquisition)
        for hinted in _by_hint(acquisition)
        for sweep in _sweeps(hinted)
    ]


def by_geometry(slices: list[Slice]) -> list[list[Slice]]:
    groups: list[list[Slice]] = []
    for piece in slices:
        group = next((group for group in groups if _alike(group[0], piece)), None)
        if group is None:
            groups.append([piece])
        else:
            group.append(piece)
    return groups


def _alike(a: Slice, b: Slice) -> bool:
    directions = [(*piece.plane.row_direction, *piece.plane.column_direction) for piece in (a, b)]
    extents = zip(a.grid.extent_mm, b.grid.extent_mm, strict=True)
    return (
        (a.grid.shape, a.kernel) == (b.grid.shape, b.kernel)
        and all(abs(x - y) <= SPACING_TOLERANCE * x for x, y in extents)
        and all(abs(x - y) <= DIRECTION_TOLERANCE for x, y in zip(*directions, strict=True))
    )


def by_height(slices: Iterable[Slice]) -> list[Slice]:
    pieces = list(slices)
    normal = pieces[0].plane.normal
    return sorted(pieces, key=lambda piece: normal @ piece.plane.center_mm)


def _by_position(slices: list[Slice]) -> list[list[Slice]]:
    """The slices at each position, in order along the normal."""
    ordered = by_height(slices)
    normal = slices[0].plane.normal
    steps = np.diff([normal @ piece.plane.center_mm for piece in ordered], prepend=-np.inf)
    positions: list[list[Slice]] = []
    for piece, step in zip(ordered, steps, strict=True):
        if step > SAME_POSITION_MM:
            positions.append([])
        positions[-1].append(piece)
    return positions


def _without_copies(slices: list[Slice]) -> tuple[list[Slice], list[Slice]]:
    originals: list[Slice] = []
    copies: list[Slice] = []
    reader = PixelReader()
    for position in _by_position(slices):
        kept: list[Slice] = []
        for piece in position:
            copied = any(_is_copy(piece, other, reader) for other in kept)
            (copies if copied else kept).append(piece)
        originals += kept
    return originals, copies


def _is_copy(a: Slice, b: Slice, reader: PixelReader) -> bool:
    """UIDs cannot tell: anonymisers give copies new ones, and different slices the same one."""
    if (a.phase, a.acquisition, _made(a)) != (b.phase, b.acquisition, _made(b)):
        return False
    with suppress(Exception):  # damage is reported when the series is loaded
        if reader.stored_bytes(a) == reader.stored_bytes(b):
            return True
    return a.plane.source_uid == b.plane.source_uid and a.encoding.syntax != b.encoding.syntax


def _runs(slices: list[Slice], label: Callable[[Slice], tuple[Any, ...]]) -> list[list[Slice]]:
    """Split where labels cover the same ground. An axial scan numbers each rotation."""
    normal = slices[0].plane.normal
    runs: list[list[Slice]] = []
    spans: list[tuple[float, float]] = []
    for _, part in sorted(grouped(slices, label).items()):
        heights = [normal @ piece.plane.center_mm for piece in part]
        low, high = min(heights) - SAME_POSITION_MM, max(heights) + SAME_POSITION_MM
        if not runs or any(low < end and start < high for start, end in spans):
            runs.append([])
            spans.clear()
        runs[-1] += part
        spans.append((low, high))
    return runs


def _by_hint(slices: list[Slice]) -> list[list[Slice]]:
    """Split by hints if they fall into separate bands, with one slice a position in each."""
    hints = [sorted(piece.phase_hint for piece in position) for position in _by_position(slices)]
    most = max(map(len, hints))
    ranked = np.array([found for found in hints if len(found) == most])
    tops, bottoms = ranked.max(axis=0)[:-1], ranked.min(axis=0)[1:]
    bands = grouped(slices, lambda piece: np.sum(2 * piece.phase_hint > tops + bottoms))
    repeats = any(len(_by_position(band)) < len(band) for band in bands.values())
    if repeats or any(tops >= bottoms) or 2 * len(ranked) < len(hints):
        return [slices]
    return [band for _, band in sorted(bands.items())]


def _sweeps(slices: list[Slice]) -> list[list[Slice]]:
    """Split phases that no tag tells apart by the order in which their slices were made."""
    positions = [sorted(position, key=_made) for position in _by_position(slices)]
    counts = {len(position) for position in positions}
    paths = _paths(positions)
    # Where no position repeats, only long passes between each other's slices prove two phases.
    interleaved = all(
        len(path) >= FEWEST_INTERLEAVED and max(path) - min(path) >= len(path) for path in paths
    )
    if len(counts) > 1 or (counts == {1} and interleaved):
        return [list(path.values()) for path in paths]
    return [list(sweep) for sweep in zip(*positions, strict=True)]


def _made(piece: Slice) -> tuple[tuple[str, float], int]:
    return piece.moment, piece.frame


def _paths(positions: list[list[Slice]]) -> list[dict[int, Slice]]:
    """The slices by position's index, with a new path wherever the table stops or turns back."""
    visits = [(index, piece) for index, position in enumerate(positions) for piece in position]
    paths: list[dict[int, Slice]] = []
    first = last = 0
    for index, piece in sorted(visits, key=lambda visit: _made(visit[1])):
        if not paths or index == last or (index - last) * (last - first) < 0:
            paths.append({})
            first = index
        paths[-1][index] = piece
        last = index
    return paths
