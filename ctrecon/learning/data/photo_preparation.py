"""Sharing a folder of photographs among the splits, and turning them into a data set's records."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.io.images.dicom import Skipped
from ctrecon.io.images.dicom.splits import SPLITS
from ctrecon.io.images.photos import list_photos, read_photo
from ctrecon.io.models.dataset import Record
from ctrecon.learning.data.preparation import Preparation, split_patients
from ctrecon.support.resample import resize
from ctrecon.units import PHOTO_RANGE

CT_KEYS = {"include", "exclude", "patient", "val_patients", "test_patients"}


def assign_photos(folder: Path, recipe: Preparation) -> dict[Path, str]:
    """Each photograph's split: that of its folder, "" if it is in none, or else a drawn one."""
    paths = {path.relative_to(folder).as_posix(): path for path in list_photos(folder)}
    if not paths:
        return {}
    for key in sorted(recipe.model_fields_set & CT_KEYS):
        raise InputError(f"the recipe's {key} does not apply to photographs; leave it out")
    tops = {name: name.partition("/")[0].lower() for name in paths}
    splits = tops if "train" in tops.values() else split_patients(list(paths), recipe)
    return {path: splits[name] if splits[name] in SPLITS else "" for name, path in paths.items()}


def photo_records(splits: dict[Path, str], size: int | None) -> Iterator[Record | Skipped]:
    """A photograph counts as a patient of one slice, with pixels of 1 mm."""
    seen: dict[bytes, Path] = {}
    low, high = PHOTO_RANGE
    for number, (path, split) in enumerate(splits.items()):
        if not split:
            yield Skipped(str(path), "outside the train, val and test folders")
            continue
        try:
            image = read_photo(path).rgb()
        except InputError:
            yield Skipped(str(path), "not a readable RGB or grey image")
            continue
        if (first := seen.setdefault(hashlib.sha256(image.tobytes()).digest(), path)) != path:
            yield Skipped(str(path), f"a copy of a photograph in {splits[first]}")
            continue
        grid = ImageGrid(image.shape[1], image.shape[2], 1, 1)
        shape = grid.resized(size).shape if size and size < max(grid.shape) else grid.shape
        yield split, number, ImageGrid(*shape, 1, 1), low + (high - low) * resize(image, shape)
