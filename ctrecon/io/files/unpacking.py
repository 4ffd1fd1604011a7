"""Unpacking a compressed stream to a nameless temporary file, which can be read in any order."""

import errno
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Protocol

from ctrecon.errors import InputError
from ctrecon.support.limits import MAX_UNPACKED_BYTES

CHUNK_BYTES = 2**20
IN_MEMORY_BYTES = 2**22


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def chunks(stream: Readable) -> Iterator[bytes]:
    return iter(lambda: stream.read(CHUNK_BYTES), b"")


def unpack(pieces: Iterable[bytes], name: str, limit: int = MAX_UNPACKED_BYTES) -> IO[bytes]:
    """Join `pieces` into a file that the caller closes, positioned at its start."""
    file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
    try:
        for piece in pieces:
            file.write(piece)
            if file.tell() > limit:
                raise InputError(f"{name} unpacks to more than {limit} bytes; export it again")
        file.seek(0)
    except BaseException as error:
        file.close()
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(f"no room to unpack {name}; set TMPDIR to a larger disk") from None
        raise
    return file
