"""Which pictures in a folder are views, flats and darks, and the order of the views."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading

PICTURE_SUFFIXES = (".tif", ".tiff", ".png")
FIELDS = {
    "flat": re.compile(r"(flat|white|air|gain|bright|blank|openbeam)(field|scan)?s?|i0|io|ob"),
    "dark": re.compile(r"(dark|offset|black)(field|scan|current)?s?|di"),
}
# As in flat_corrected, which holds no flats.
PROCESSED = {"corrected", "corr", "normalized", "normalised", "subtracted", "recon"}
WORD = re.compile(r"(?<![A-Za-z])[Ii]0(?!\d)|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
NUMBER = re.compile(r"\d+(?:\.\d+)?")
# A step of so many usual ones has left a view out.
GAP_STEPS = 1.5


@dataclass(frozen=True)
class ViewFiles:
    views: list[Path]
    flats: list[Path]
    darks: list[Path]


def visible(folder: Path) -> list[Path]:
    """Without hidden files, such as macOS's `._a.png`, and the folders that systems add."""
    with reading(folder, "a readable folder"):
        return sorted(p for p in folder.iterdir() if not p.name.startswith((".", "@", "__MACOSX")))


def pictures_in(folder: Path) -> list[Path]:
    return [path for path in visible(folder) if path.suffix.lower() in PICTURE_SUFFIXES]


def sort_pictures(folder: Path) -> ViewFiles:
    """The views lie in `folder`, or else in its one subfolder that is not of flats or darks."""
    rooms = {path: found for path in visible(folder) if path.is_dir() and (found := _within(path))}
    families = _families(pictures_in(folder))
    if not any(len(family) > 1 and not _only_names_field(family[0]) for family in families):
        others = [room for room in rooms if not _fields(_words(room.name))]
        if len(others) > 1:
            raise InputError(f"{folder} holds several folders of pictures; name that of the views")
        families += _families(rooms[others[0]]) if others else []
    candidates = [family for family in families if not _only_names_field(family[0])]
    if not any(len(family) > 1 for family in candidates):
        raise InputError(f"{folder} holds no numbered views; name them as view_001.tif and so on")
    # A field's word may be part of the views' own name, as in white_mouse_001.
    views = max(
        candidates, key=lambda each: (len(each) > 1, not _fields(_words(each[0].stem)), len(each))
    )
    own_words = _words(views[0].stem)
    fields: dict[str, list[Path]] = {"flat": [], "dark": []}
    for family in families:
        if family is not views:
            kinds = _fields(_words(family[0].stem) - own_words)
            if len(kinds) != 1:
                raise InputError(
                    f"{folder} holds pictures of unrelated names, such as {views[0].name} and "
                    f"{family[0].name}; keep one scan's views there, and name any others "
                    "either flat or dark"
                )
            fields[kinds.pop()] += family
    for room, pictures in rooms.items():
        for picture in pictures if (kinds := _fields(_words(room.name) - own_words)) else ():
            # A folder of flats may hold their darks.
            own = _fields(_words(picture.stem) - own_words) or kinds
            if len(own) > 1:
                raise InputError(f"{picture} may be a flat or a dark; name it as one of them")
            fields[min(own)].append(picture)
    return ViewFiles(_in_order(views), fields["flat"], fields["dark"])


def _within(room: Path) -> list[Path]:
    try:
        return pictures_in(room)
    except InputError:  # such as a drive's lost+found
        if _fields(_words(room.name)):
            raise
        return []


def _words(name: str) -> set[str]:
    return {word.lower() for word in WORD.findall(name)}


def _fields(words: set[str]) -> set[str]:
    if words & PROCESSED:
        return set()
    return {kind for kind, pattern in FIELDS.items() if any(map(pattern.fullmatch, words))}


def _only_names_field(path: Path) -> bool:
    words = _words(path.stem) - {"field", "image", "img"}
    return bool(words) and all(_fields({word}) for word in words)


def _families(pictures: list[Path]) -> list[list[Path]]:
    """Those whose names differ only in their numbers."""
    families = defaultdict(list)
    for path in pictures:
        families[NUMBER.sub("0", path.stem.lower()), "i0" in _words(path.stem)].append(path)
    return list(families.values())


def _numbers(path: Path) -> list[float]:
    return [float(number) for number in NUMBER.findall(path.stem)]


def _in_order(views: list[Path]) -> list[Path]:
    views = sorted(views, key=_numbers)
    for one, other in pairwise(views):
        if _numbers(one) == _numbers(other):
            raise InputError(f"{one} and {other.name} are duplicates of one view; remove one")
    # A name may hold a date, a time or an angle beside its counter.
    counters = [steps for steps in np.diff(list(map(_numbers, views)), axis=0).T if steps.min() > 0]
    if not counters:
        raise InputError(
            f"no number counts through all of {views[0]} to {views[-1].name}, so they may be "
            "several scans; keep one there, and number its views in order"
        )
    gaps = [_gap(steps) for steps in counters]
    is_complete = any(np.allclose(steps, steps[0]) for steps in counters)
    if (
        not is_complete
        and (gap := next((gap for gap in gaps if gap is not None), None)) is not None
    ):
        raise InputError(
            f"the numbering has a gap between {views[gap]} and {views[gap + 1].name}, and a "
            "missing view would skew every angle; restore it, or number the views without gaps "
            "and give their --angles"
        )
    return views


def _gap(steps: np.ndarray) -> int | None:
    """Where an otherwise even numbering first skips."""
    usual = np.quantile(steps, 0.5, method="lower")
    is_even = np.mean(np.abs(steps / usual - 1) < 0.2) >= 0.5
    skips = np.flatnonzero(steps >= GAP_STEPS * usual)
    return int(skips[0]) if is_even and skips.size else None
