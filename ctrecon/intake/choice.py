"""Opening the slices that the options choose."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.images.series_files import is_bare, is_volume_file, read_series
from ctrecon.options.scan import Placement
from ctrecon.series import Series

Source = Path | Series | np.ndarray


def open_series(source: Source, placement: Placement, number: int | None = None) -> Series:
    """With the sizes and sides that it lacks."""
    if not (is_bare(source) or (isinstance(source, Path) and is_volume_file(source))):
        placement.refuse(["pixel_size_mm", "orientation"], "to images that have a geometry")
    if not isinstance(source, Series):
        stated = placement.model_dump(include=set(Placement.model_fields))
        return read_series(source, series=number, **stated)
    if number:
        raise InputError("--series does not apply to a Series; leave it out")
    return source


def choose_slices(choice: str | Sequence[int] | None, count: int) -> list[int]:
    """Indices from 0 for numbers and Python-style ranges, such as "0,4,10:20:2"."""
    if choice is None:
        return list(range(count))
    chosen: set[int] = set()
    for part in choice.split(",") if isinstance(choice, str) else map(str, choice):
        try:
            bounds = [int(bound) if bound.strip() else None for bound in part.split(":")]
            found = range(count)[slice(*bounds)] if ":" in part else [range(count)[int(part)]]
        except (ValueError, TypeError):
            raise InputError(
                f"--slices takes numbers and ranges, such as 0,4,10:20, not {part.strip()!r}"
            ) from None
        except IndexError:
            found = []
        if not found:
            raise InputError(f"--slices {part.strip()!r} selects none of slices 0 to {count - 1}")
        chosen.update(found)
    if not chosen:
        raise InputError("no slices were chosen")
    return sorted(chosen)
