"""Cone-beam and helical data that are stored view by view."""

import os
from itertools import islice
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.kinds import holds_projection
from ctrecon.io.images.dicom.parsing import Unwanted, parse, quietly
from ctrecon.io.scans.ct_pd import read_ct_pd
from ctrecon.io.scans.itk_views import ITK_SUFFIXES, read_itk_views
from ctrecon.io.scans.picture_views import read_picture_views
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.io.scans.view_names import PICTURE_SUFFIXES

SAMPLED_FILES, SAMPLED_FOLDERS = 8, 64


def holds_views(path: Path) -> bool:
    """Whether `path` is a folder of TIFF or PNG views, or of DICOM-CT-PD. Few files are opened."""
    return _kind(path) is not None


def read_views(path: Path, *, horizontal_axis: bool | None = None) -> Sinograms:
    """A folder that `holds_views`, or a MetaImage or NRRD stack. Views are read when asked for.

    `horizontal_axis` says that the axis of rotation runs across each picture, which is then
    set upright. With None, a folder of pictures is examined.
    """
    if path.suffix.lower() in ITK_SUFFIXES and not path.is_dir():
        return read_itk_views(path, transposed=bool(horizontal_axis))
    kind = _kind(path)
    if kind == "pictures":
        return read_picture_views(path, horizontal_axis)
    if kind == "DICOM-CT-PD":
        if horizontal_axis:
            raise InputError("DICOM-CT-PD says where its axis is; leave out --rotation-axis")
        return read_ct_pd(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    raise InputError(
        f"{path} holds no views; give a folder of TIFF, PNG or DICOM-CT-PD files, "
        "or a .mha, .mhd or .nrrd stack"
    )


def _kind(path: Path) -> str | None:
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
