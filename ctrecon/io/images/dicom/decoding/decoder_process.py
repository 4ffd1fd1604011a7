"""A script that decodes the compressed frames sent to it. `decompression` runs it."""

import os
import pickle
import sys
import tempfile
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from pydicom import encaps, pixels, uid

# GDCM's JPEG library prints these and then returns what it has, right or wrong.
COMPLAINTS = (b"corrupt jpeg", b"premature end")


def decode(frame: bytes, syntax: uid.UID, options: dict[str, Any]) -> np.ndarray:
    if syntax == uid.JPEGExtended12Bit and options["bits_allocated"] > 8:
        return decode_12_bit_jpeg(frame).astype("i2" if options["pixel_representation"] else "u2")
    plugin = ""
    if syntax in uid.JPEGLSTransferSyntaxes:
        plugin = "pyjpegls"
    elif syntax in uid.JPEG2000TransferSyntaxes:
        plugin = "pylibjpeg"
    source = encaps.encapsulate([frame])
    return pixels.get_decoder(syntax).as_array(source, decoding_plugin=plugin, **options)[0]


def decode_12_bit_jpeg(frame: bytes) -> np.ndarray:
    from imagecodecs import jpeg8_decode

    # libjpeg makes up the rest of a stream that ends early. A whole one never reads the filler.
    body, end, _ = frame.rpartition(b"\xff\xd9")
    body = body.rstrip(b"\xff")  # these may pad any marker
    image, again = (jpeg8_decode(body + filler + end) for filler in (b"", b"\xaa" * 64))
    if not np.array_equal(image, again):
        raise ValueError("the stream ends early")
    return image


def serve() -> None:
    """Answer each request with an array, or with None if it cannot be decoded."""
    warnings.simplefilter("ignore")
    with os.fdopen(os.dup(1), "wb") as replies, tempfile.TemporaryFile(buffering=0) as printed:
        os.dup2(printed.fileno(), 1)
        os.dup2(printed.fileno(), 2)
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                image = decode(*request)
            except Exception:  # decoders raise all kinds on damaged bytes
                image = None
            printed.seek(0)
            output = printed.read().lower()
            printed.seek(0)
            printed.truncate()
            pickle.dump(None if any(text in output for text in COMPLAINTS) else image, replies)
            replies.flush()


if __name__ == "__main__":
    with suppress(EOFError):  # the parent has gone
        serve()
