"""What a JPEG, JPEG-LS or JPEG 2000 stream says of itself, which its DICOM header may not."""

import struct
from contextlib import suppress

from pydicom import uid

JPEG_2000_START, CODING_STYLE = b"\xff\x4f\xff\x51", 0x52
DCT_FRAMES, LOSSLESS_FRAME, JPEG_LS_FRAME, SCAN = {0xC0, 0xC1, 0xC2}, 0xC3, 0xF7, 0xDA
FRAMES = {*DCT_FRAMES, LOSSLESS_FRAME, JPEG_LS_FRAME}
LOSSY_SYNTAXES = {uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless}
# A reversible stream may have been cut to a bit rate, and nothing in it says so.
MAYBE_LOSSY_SYNTAXES = {uid.JPEG2000, uid.JPEG2000MC, uid.HTJ2K}


def claimed_format(frame: bytes, syntax: uid.UID) -> tuple[int, tuple[int, int]]:
    """The stream's own bit depth, and its rows and columns, which are what a decoder allocates."""
    if syntax in uid.JPEG2000TransferSyntaxes:
        start = frame.index(JPEG_2000_START) + 8
        right, bottom, left, top, depth = struct.unpack_from(">4I18xB", frame, start)
        return (depth & 0x7F) + 1, (bottom - top, right - left)
    bits, rows, columns = struct.unpack_from(">B2H", frame, _find(frame, FRAMES) + 4)
    return bits, (rows, columns)


def is_lossy(head: bytes, syntax: uid.UID) -> bool:
    """Whether the syntax, or the stream that begins with `head`, shows that detail was lost."""
    if syntax in LOSSY_SYNTAXES or not head or syntax == uid.RLELossless:
        return syntax in LOSSY_SYNTAXES
    with suppress(IndexError, ValueError, struct.error):  # damage shows when it is decoded
        if syntax in uid.JPEG2000TransferSyntaxes:
            head = head[head.index(JPEG_2000_START) :]
            return head[_find(head, {CODING_STYLE}) + 13] == 0  # the irreversible wavelet
        frame = head[_find(head, FRAMES) + 1]
        # JPEG-LS gives its largest error, and lossless JPEG the low bits that it dropped.
        place, mask = (7, 0xFF) if frame == JPEG_LS_FRAME else (9, 0x0F)
        return frame in DCT_FRAMES or bool(head[_find(head, {SCAN}) + place] & mask)
    return False


def _find(stream: bytes, markers: set[int]) -> int:
    """Where the first segment with one of `markers` starts."""
    start = 2
    while (marker := stream[start + 1]) not in markers:
        start += 1 if marker == 0xFF else 2 + struct.unpack_from(">H", stream, start + 2)[0]
    return start
