"""Photographs as PNG, JPEG or TIFF, of 8 or 16 bits."""

import struct
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.versions import reading
from ctrecon.support.limits import MAX_MATRIX, check_count

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
GREY_MODES, COLOUR_MODES = ("1", "L", "LA"), ("P", "PA", "RGB", "RGBA", "YCbCr")
# By EXIF orientation: the quarter turns to the left, and whether to mirror after them.
TURNS = {2: (0, True), 3: (2, False), 4: (2, True), 5: (3, True), 6: (3, False), 7: (1, True)}
TURNS |= {8: (1, False)}
PNG_DEPTH_OFFSET, PNG_HEADER_BYTES = 24, 33
JPEG_QUALITY = 97


@dataclass(frozen=True)
class Photo:
    """Upright integer pixels, (rows, columns, 1 or 3), with any alpha and ICC profile."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    profile: bytes | None = None

    @property
    def white(self) -> int:
        return int(np.iinfo(self.pixels.dtype).max)

    def rgb(self) -> np.ndarray:
        """(3, rows, columns), from 0 to 1."""
        channels = np.moveaxis(self.pixels, -1, 0).astype(np.float32) / self.white
        return channels.repeat(3 // len(channels), axis=0)


def is_photo(path: Path) -> bool:
    return path.suffix.lower() in FORMATS and not path.is_dir()


def is_colour_tiff(path: Path) -> bool:
    with reading(path, "a TIFF image"), tifffile.TiffFile(path) as file:
        return file.pages.first.samplesperpixel > 1


def list_photos(folder: Path) -> list[Path]:
    """Those in a folder and below it, without hidden files such as macOS's `._a.png`."""
    return sorted(p for p in folder.rglob("*") if is_photo(p) and not p.name.startswith("."))


def read_photo(path: Path) -> Photo:
    with reading(path, "a PNG, JPEG or TIFF image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the size is checked here, and odd metadata is harmless
        with path.open("rb") as stream:
            is_tiff = stream.read(2) in (b"II", b"MM")
        pixels, orientation, profile = (_read_tiff if is_tiff else _read_png_or_jpeg)(path)
    turns, mirror = TURNS.get(orientation, (0, False))
    pixels = np.rot90(np.atleast_3d(pixels), turns)[:, :: -1 if mirror else 1].copy()
    if pixels.shape[-1] in (1, 3):
        return Photo(pixels, None, profile)
    return Photo(pixels[..., :-1], pixels[..., -1], profile)


Decoded = tuple[np.ndarray, int, bytes | None]


def _read_png_or_jpeg(path: Path) -> Decoded:
    with Image.open(path, formats=["PNG", "JPEG"]) as image:
        check_count(max(image.size), MAX_MATRIX, f"pixels a side in {path}")
        if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; save one frame")
        # Pillow would cut 16-bit colour to 8 bits without a word.
        if image.format == "PNG" and (data := path.read_bytes())[PNG_DEPTH_OFFSET] == 16:
            pixels = imagecodecs.png_decode(data)
        else:
            pixels = _eight_bits(image, path)
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        return pixels, orientation, image.info.get("icc_profile")


def _eight_bits(image: Image.Image, path: Path) -> np.ndarray:
    if image.mode not in (*GREY_MODES, *COLOUR_MODES):
        raise InputError(f"{path} is {image.mode}; convert it to RGB or grey")
    mode = "L" if image.mode in GREY_MODES else "RGB"
    return np.array(image.convert(mode + "A" * image.has_transparency_data))


def _read_tiff(path: Path) -> Decoded:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if file.series[0].shape != page.shape:
            raise InputError(f"{path} holds a stack of images; save one")
        check_count(max(page.shape), MAX_MATRIX, f"pixels a side in {path}")
        if page.bitspersample <= 8 and page.dtype in (np.uint8, bool):
            with Image.open(path, formats=["TIFF"]) as image:
                return _eight_bits(image, path), 1, page.iccprofile  # Pillow turns a TIFF itself
        known = page.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
        plain_alpha = page.extrasamples in ((), (tifffile.EXTRASAMPLE.UNASSALPHA,))
        if not (known and plain_alpha and (page.dtype, page.bitspersample) == (np.uint16, 16)):
            raise InputError(f"{path} is not RGB or grey in 8 or 16 unsigned bits; convert it")
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
        return pixels, page.tags.valueof("Orientation", 1), page.iccprofile


def check_photo_fits(photo: Photo, path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in one of {', '.join(FORMATS)}")
    if is_lossy(path) and (photo.alpha is not None or photo.pixels.dtype != np.uint8):
        raise InputError("JPEG holds neither alpha nor 16 bits; write a .png or .tif")


def is_lossy(path: Path) -> bool:
    return FORMATS[path.suffix.lower()] == "JPEG"


def write_photo(photo: Photo, path: Path) -> None:
    check_photo_fits(photo, path)
    has_alpha, is_grey = photo.alpha is not None, photo.pixels.shape[-1] == 1
    pixels = photo.pixels if photo.alpha is None else np.dstack([photo.pixels, photo.alpha])
    pixels = np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    with replacing(path) as draft:
        if is_lossy(path):
            options = {"quality": JPEG_QUALITY, "subsampling": 0, "icc_profile": photo.profile}
            Image.fromarray(pixels).save(draft, "JPEG", **options)
        elif path.suffix.lower() == ".png":
            draft.write_bytes(_with_profile(bytes(imagecodecs.png_encode(pixels)), photo.profile))
        else:
            tifffile.imwrite(
                draft,
                pixels,
                photometric="minisblack" if is_grey else "rgb",
                extrasamples=["unassalpha"] * has_alpha,
                iccprofile=photo.profile,
                compression="zlib",
                metadata=None,
            )


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    if not profile:
        return png
    body = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return png[:PNG_HEADER_BYTES] + chunk + png[PNG_HEADER_BYTES:]
