"""Decoding one compressed frame. imagecodecs frees the GIL, so threads decode in parallel."""

from typing import Any

import imagecodecs
import numpy as np
from pydicom import encaps, pixels, uid

from ctrecon.io.images.dicom.decoding.streams import claimed_format
from ctrecon.io.images.dicom.parsing import Damaged

END_OF_IMAGE = b"\xff\xd9"
FILLER = b"\xaa" + bytes(range(63))  # irregular, and free of markers
SPARE_BYTES = 8


def decompress(
    frame: bytes, syntax: uid.UID, shape: tuple[int, int], dtype: np.dtype
) -> np.ndarray:
    """The stored values, which the header says have `shape` and `dtype`."""
    try:
        if syntax == uid.RLELossless:
            return _decode_rle(frame, shape, dtype)
        if END_OF_IMAGE not in frame[-16:] and not frame.rstrip(b"\0").endswith(END_OF_IMAGE):
            raise Damaged("its compressed pixels are cut short")
        bits, claimed_shape = claimed_format(frame, syntax)
        if claimed_shape != shape:
            raise Damaged("its compressed pixels are not of the size that its header says")
        if syntax in uid.JPEGTransferSyntaxes:
            return _decode_jpeg(frame, syntax).astype(dtype)
        is_ls = syntax in uid.JPEGLSTransferSyntaxes
        stored = (imagecodecs.jpegls_decode if is_ls else imagecodecs.jpeg2k_decode)(frame)
    except (RuntimeError, ValueError) as error:
        raise Damaged(f"its pixels cannot be decoded as {syntax.name}") from error
    # The header, and not the stream, says whether the stream's top bit is a sign.
    unused = max(0, 8 * dtype.itemsize - bits)
    return (stored.astype(dtype) << unused) >> unused


def _decode_rle(frame: bytes, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """By pydicom's own Python, since imagecodecs can crash on a damaged run."""
    options: dict[str, Any] = {
        "rows": shape[0],
        "columns": shape[1],
        "number_of_frames": 1,
        "samples_per_pixel": 1,
        "photometric_interpretation": "MONOCHROME2",
        "bits_allocated": 8 * dtype.itemsize,
        "bits_stored": 8 * dtype.itemsize,
        "pixel_representation": int(dtype.kind == "i"),
    }
    decoder = pixels.get_decoder(uid.RLELossless)
    return decoder.as_array(encaps.encapsulate([frame]), decoding_plugin="pydicom", **options)[0]


def _decode_jpeg(frame: bytes, syntax: uid.UID) -> np.ndarray:
    """libjpeg makes up the rest of a stream that ends early, and ignores bytes that are left over.

    So see what it reads: a whole stream needs its last bytes, and none after them.
    """
    body = frame.rpartition(END_OF_IMAGE)[0].rstrip(b"\xff")  # these may pad any marker
    image = imagecodecs.jpeg8_decode(body + END_OF_IMAGE)

    def suffices(start: bytes) -> bool:
        return np.array_equal(image, imagecodecs.jpeg8_decode(start + FILLER + END_OF_IMAGE))

    if not suffices(body):
        raise ValueError("the stream ends early")
    is_lossless = syntax in (uid.JPEGLossless, uid.JPEGLosslessSV1)
    if is_lossless and np.ptp(image) and suffices(body[:-SPARE_BYTES]):
        raise ValueError("the stream has bytes left over")
    return image
