"""From a slice's stored bytes to HU."""

import threading
import weakref
from typing import IO

import numpy as np
from pydicom import encaps, uid

from ctrecon.errors import InputError
from ctrecon.io.images.dicom.decoding.decompression import decompress
from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.parsing import Damaged, open_body
from ctrecon.io.images.dicom.slices import Slice, frame_bytes
from ctrecon.units import AIR_HU

# No tissue is this low; scanners pad with -1500, -2000, -2048 or -3024, often undeclared.
PADDING_HU = -1500


def damage_error(name: str, cause: str) -> InputError:
    return InputError(f"{name} cannot be used: {cause}; export it again, or remove it")


class PixelReader:
    """Reads slices from any thread. A packed multi-frame file is unpacked once, not per frame."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._unpacked: dict[Entry, IO[bytes]] = {}
        weakref.finalize(self, _close_all, self._unpacked)

    def image(self, piece: Slice) -> np.ndarray:
        try:
            return _rescale(_decode(self.stored_bytes(piece), piece), piece)
        except InputError:
            raise
        except Damaged as error:
            raise damage_error(piece.entry.name, str(error)) from None
        except Exception as error:  # parsers raise all kinds on damaged bytes
            cause = getattr(error, "strerror", None) or "its pixels are damaged"
            raise damage_error(piece.entry.name, cause) from error

    def stored_bytes(self, piece: Slice) -> bytes:
        entry, syntax = piece.entry, piece.encoding.syntax
        if piece.encoding.frames == 1 or not (entry.zipped or syntax.is_deflated):
            with open_body(entry, syntax) as body:
                return _read_frame(body, piece)
        with self._lock:
            if entry not in self._unpacked:
                _close_all(self._unpacked)
                self._unpacked[entry] = open_body(entry, syntax)
            return _read_frame(self._unpacked[entry], piece)


def _close_all(files: dict[Entry, IO[bytes]]) -> None:
    while files:
        files.popitem()[1].close()


def _read_frame(body: IO[bytes], piece: Slice) -> bytes:
    if piece.encoding.syntax.is_encapsulated:
        body.seek(piece.pixels.start)
        return encaps.get_frame(body, piece.frame, number_of_frames=piece.encoding.frames)
    body.seek(piece.pixels.start + piece.frame * frame_bytes(piece))
    return body.read(frame_bytes(piece))


def _decode(frame: bytes, piece: Slice) -> np.ndarray:
    encoding = piece.encoding
    order = ">" if encoding.syntax == uid.ExplicitVRBigEndian else "<"
    dtype = np.dtype(f"{order}{'i' if encoding.signed else 'u'}{encoding.bits_allocated // 8}")
    if encoding.syntax.is_encapsulated:
        stored = decompress(frame, encoding.syntax, piece.grid.shape, dtype)
    else:
        stored = np.frombuffer(frame, dtype)
    # The bits above BitsStored may hold anything; shifting them out also extends the sign.
    unused = max(0, 8 * stored.itemsize - encoding.bits_stored)
    return ((stored << unused) >> unused).reshape(piece.grid.shape)


def _rescale(stored: np.ndarray, piece: Slice) -> np.ndarray:
    values = stored * piece.slope + piece.intercept
    if np.abs(values).max() > np.finfo(np.float32).max:
        raise Damaged("its RescaleSlope gives values that are not finite")
    if not piece.encoding.ours:
        values[(values <= PADDING_HU) | _declared_padding(stored, piece)] = AIR_HU
    return values.astype(np.float32)


def _declared_padding(stored: np.ndarray, piece: Slice) -> np.ndarray:
    """Padding that reaches the left or right edge: some files declare a tissue's value."""
    if piece.encoding.padding is None:
        return np.zeros(stored.shape, bool)
    low, high = piece.encoding.padding
    padded = (stored >= low) & (stored <= high)
    from_right = np.logical_and.accumulate(padded[:, ::-1], axis=1)[:, ::-1]
    return np.logical_and.accumulate(padded, axis=1) | from_right
