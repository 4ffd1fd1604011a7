"""A check of the heap in which HDF5 keeps text attributes.

The heap has no checksum, and the library loops for ever on one whose sizes are damaged.
"""

import struct
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading

SIGNATURE = b"GCOL\x01"
SEARCHED_BYTES = 2**20  # our files are stamped first, which puts the heap near the start
ENTRY = struct.Struct("<H6xQ")  # index and size; the heap's own header has its size there too


def check_text_heap(path: Path) -> None:
    """Call before reading an attribute of a file that ctrecon wrote."""
    with reading(path, "an HDF5 file"), path.open("rb") as file:
        head = file.read(SEARCHED_BYTES)
        start = head.find(SIGNATURE)
        if start < 0:
            return
        end = start + ENTRY.unpack_from(head, start)[1]
        position = start + ENTRY.size
        while position + ENTRY.size <= min(end, len(head)):
            index, size = ENTRY.unpack_from(head, position)
            # Index 0 is free space, whose size includes its header. Text is padded to 8 bytes.
            length = ENTRY.size + size + -size % 8 if index else size
            if not 0 < length <= end - position:
                raise InputError(f"{path} is damaged; copy it or make it again")
            position += length
