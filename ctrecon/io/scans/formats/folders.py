"""Which kind of views a folder holds, from a few of its files."""

import os
from itertools import islice
from pathlib import Path
from typing import Literal

from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.kinds import holds_projection
from ctrecon.io.images.dicom.parsing import Unwanted, parse, quietly
from ctrecon.io.scans.formats.view_names import PICTURE_SUFFIXES

SAMPLED_FILES, SAMPLED_FOLDERS = 8, 64


def folder_kind(path: Path) -> Literal["DICOM-CT-PD", "pictures"] | None:
    """Any DICOM decides, since an export's pictures are only its thumbnails."""
    pictures = 0
    for name, folders, files in islice(os.walk(path, followlinks=True), SAMPLED_FOLDERS):
        folder = Path(name)
        folders[:] = sorted(each for each in folders if not each.startswith("."))
        files = [file for file in files if not file.startswith(".")]
        others = sorted(file for file in files if not file.lower().endswith(PICTURE_SUFFIXES))
        if path in (folder, folder.parent):
            pictures += len(files) - len(others)
        sample = others[:: len(others) // SAMPLED_FILES + 1]
        kinds = {_dicom_kind(folder / file) for file in sample} - {None}
        if kinds:
            is_raw = folder == path and kinds - {"other"} == {"projection"}
            return "DICOM-CT-PD" if is_raw else None
    return "pictures" if pictures > 1 else None


def _dicom_kind(path: Path) -> str | None:
    if not path.is_file():  # opening a pipe would hang
        return None
    try:
        with quietly():
            parsed = parse(Entry(path.parent, path.name))
    except Unwanted:
        return None
    except Exception:  # parsers raise all kinds on damaged bytes
        return "other" if path.suffix.lower() in (".dcm", ".ima") else None
    if holds_projection(parsed.dataset):
        return "projection"
    return "image" if parsed.pixels else "other"
