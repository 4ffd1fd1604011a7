"""A folder of TIFF or PNG views, with any flats and darks."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.io.images.photos import read_photo
from ctrecon.io.scans.formats.folders import folder_kind
from ctrecon.io.scans.formats.rotation_axis import has_horizontal_axis
from ctrecon.io.scans.formats.view_names import sort_pictures
from ctrecon.io.scans.sinograms import Gap, Sinograms, check_views
from ctrecon.series import Stack
from ctrecon.support.notes import notes

WHAT = "a TIFF or PNG picture"
COLOUR = "is a colour picture; save the detector's own grey values"


def holds(path: Path) -> bool:
    return folder_kind(path) == "pictures"


def read(folder: Path, rotation_axis: str | None = None) -> Sinograms:
    """A horizontal axis is set upright. Where none is stated, the views are examined."""
    files = sort_pictures(folder)
    first = files.views[0]
    shape = _size(first)
    check_views((len(files.views), *shape), folder)
    for path in (*files.views, *files.flats, *files.darks):
        if (size := _size(path)) != shape:
            raise InputError(
                f"the pictures differ in shape: {path} is {size[0]}x{size[1]} and {first.name} "
                f"{shape[0]}x{shape[1]}; keep one scan's views, flats and darks there"
            )
    dtype = _grey(first, 0).dtype
    holds_counts = dtype.kind in "iu" or bool(files.flats)
    lone_darks = Gap(
        f"{folder} holds darks but no flats, and floats without flats are line integrals; "
        "add the flats, or remove the darks",
        ("flat",),
    )
    if files.flats or files.darks:
        notes.info("Averaging %d flat and %d dark files.", len(files.flats), len(files.darks))

    dark = cache(lambda: mean_of(files.darks) if files.darks else np.zeros(1))
    flat = cache(lambda: mean_of(files.flats) - dark())

    def load(index: int) -> np.ndarray:
        path = files.views[index]
        if _pages(path) > 1:
            raise InputError(f"{path} holds several pictures; save one view a file")
        if (view := _grey(path, 0)).dtype != dtype:
            raise InputError(f"{path} holds {view.dtype} and {first.name} {dtype}; save them alike")
        return view.astype(np.float32) - dark()

    views = Stack((len(files.views), *shape), load)
    upright: Callable[[np.ndarray], np.ndarray] = np.asarray
    if rotation_axis == "horizontal" or (
        rotation_axis is None and has_horizontal_axis(views, holds_counts=holds_counts)
    ):
        # Turned and not transposed, which would mirror the object.
        upright = partial(np.rot90, k=-1)
        views = views.map(upright, shape[::-1])

    def field(mean: Callable[[], np.ndarray]) -> Stack:
        return Stack((1, *views.shape[1:]), lambda _: upright(mean())).swapped()

    return Sinograms(
        views.swapped(),
        holds_counts=holds_counts,
        flats=field(flat) if files.flats else None,
        are_views=True,
        darks=field(dark) if files.darks else None,
        upright=upright,
        gaps=(lone_darks,) if files.darks and not holds_counts else (),
    )


def _is_png(path: Path) -> bool:
    return path.suffix.lower() == ".png"


def _size(path: Path) -> tuple[int, int]:
    """From the header alone."""
    with reading(path, WHAT):
        if _is_png(path):
            with Image.open(path, formats=["PNG"]) as image:
                return image.height, image.width
        with tifffile.TiffFile(path) as file:
            return file.pages.first.imagelength, file.pages.first.imagewidth


def _pages(path: Path) -> int:
    if _is_png(path):
        return 1
    with reading(path, WHAT), tifffile.TiffFile(path) as file:
        return len(file.series[0].pages) if len(file.series) == 1 else _full_pages(file)


def _full_pages(file: tifffile.TiffFile) -> int:
    """Those that are no thumbnail."""
    return sum(page.shape == file.pages.first.shape for page in file.pages)


def _grey(path: Path, page: int) -> np.ndarray:
    pixels = read_photo(path).pixels if _is_png(path) else _tiff_page(path, page)
    if pixels.shape[-1] > 1 and (pixels != pixels[..., :1]).any():
        raise InputError(f"{path} {COLOUR}")
    return pixels[..., 0]


def _tiff_page(path: Path, index: int) -> np.ndarray:
    """(rows, columns, colours), without alpha."""
    with reading(path, WHAT), tifffile.TiffFile(path) as file:
        page = file.pages[index].aspage()
        if page.dtype is None or page.dtype.kind not in "iuf" or "Z" in page.axes:
            raise InputError(f"{path} is not a plane of integers or floats; save it as one")
        palette = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
        if palette is not None and np.ptp(palette, axis=0).any():
            raise InputError(f"{path} {COLOUR}")
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else np.atleast_3d(pixels)
        return pixels[..., : 3 if pixels.shape[-1] > 2 else 1]


def mean_of(paths: list[Path]) -> np.ndarray:
    """A file of flats or darks may hold many."""
    frames = [(path, page) for path in paths for page in range(_pages(path))]
    return np.asarray(sum(_grey(*frame).astype(float) for frame in frames)) / len(frames)
