"""What ITK does not tell of an NRRD or MetaImage header: what it omits, and where its pixels are.

ITK follows a header to any file, and returns wrong pixels from data that are too long or from a
MetaImage whose checksum fails. So it reads the geometry, and zlib and `RawVolume` the pixels.
"""

import io
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.unpacking import CHUNK_BYTES, chunks, unpack
from ctrecon.support.limits import MAX_TEXT_BYTES

LINE_END_BYTES = 2  # which some writers add
AS_ONE_FILE = "save it as one .nrrd or .mha file, raw or with gzip"


@dataclass(frozen=True)
class ItkHeader:
    """`fields` are keyed in lower case without spaces. The header ends at byte `end`."""

    path: Path
    is_nrrd: bool
    fields: dict[str, str]
    end: int

    @staticmethod
    def read(path: Path) -> "ItkHeader":
        fields: dict[str, str] = {}
        damaged = InputError(f"{path} is damaged or is not an NRRD or MetaImage volume")
        with path.open("rb") as file:
            is_nrrd = file.peek().startswith(b"NRRD")
            while "elementdatafile" not in fields and file.tell() < MAX_TEXT_BYTES:
                line = file.readline(MAX_TEXT_BYTES)
                if not line or (is_nrrd and not line.strip(b"\r\n")):
                    break
                key, *values = re.split("[:=]", os.fsdecode(line), maxsplit=1)
                if values and not values[0].startswith("="):  # NRRD's free pairs have :=
                    fields["".join(key.lower().split())] = values[0].strip()
                elif key.strip() and not is_nrrd:  # ITK would join it to the next line
                    raise damaged
            # ITK hangs on a negative number of axes.
            if not re.fullmatch("[1-9]", fields.get("dimension" if is_nrrd else "ndims", "")):
                raise damaged
            return ItkHeader(path, is_nrrd, fields, file.tell())

    def data_file(self) -> Path:
        name = self.fields.get("datafile" if self.is_nrrd else "elementdatafile", "local")
        if name.lower() == "local":
            return self.path
        if name.startswith("LIST") or "%" in name:
            raise InputError(f"{self.path} spreads its pixels over several files; {AS_ONE_FILE}")
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise InputError(f"{self.path} keeps its pixels outside its folder; {AS_ONE_FILE}")
        if not (file := self.path.parent / name).is_file():
            raise InputError(f"{self.path} keeps its pixels in {name!r}; put that file beside it")
        return file

    def open_pixels(self, count: int, dtype: np.dtype) -> tuple[IO[bytes], np.dtype, int]:
        """A file that holds them plainly, their type with its byte order, and where they start."""
        path, get, needed = self.data_file(), self.fields.get, count * dtype.itemsize
        encoding, dtype = self._encoding(), dtype.newbyteorder(self._byte_order())
        skip = int(get("byteskip" if self.is_nrrd else "headersize", 0))
        file: IO[bytes] = path.open("rb")
        file.seek(self.end if path == self.path else 0)
        if skip > 0 and not self.is_nrrd:  # MetaImage counts it from the file's start
            file.seek(skip)
            skip = 0
        for _ in range(min(int(get("lineskip", 0)), MAX_TEXT_BYTES)):
            file.readline(MAX_TEXT_BYTES)
        if encoding in ("gzip", "gz"):
            with file as packed:
                file = unpack(_inflated(packed), str(path), needed + skip + CHUNK_BYTES)
        elif encoding != "raw":
            with file as text:
                if encoding not in ("ascii", "text", "txt"):
                    raise InputError(f"{self.path} is encoded as {encoding}; {AS_ONE_FILE}")
                file = io.BytesIO(np.array(text.read().split()).astype(dtype).tobytes())
        start = file.tell() + max(skip, 0)
        spare = file.seek(0, os.SEEK_END) - start - needed
        if skip < 0:  # the pixels come last
            return file, dtype, start + max(spare, 0)
        if spare > LINE_END_BYTES:
            file.close()
            raise InputError(f"{path} holds more pixels than its header says; export it again")
        return file, dtype, start

    def _encoding(self) -> str:
        if self.is_nrrd:
            return self.fields["encoding"].lower()
        if _is_true(self.fields.get("compresseddata", "")):
            return "gzip"
        return "raw" if _is_true(self.fields.get("binarydata", "true")) else "text"

    def _byte_order(self) -> Literal["<", ">"]:
        get = self.fields.get
        most_first = get("binarydatabyteordermsb", get("elementbyteordermsb", ""))
        is_big = get("endian", "").lower() == "big" if self.is_nrrd else _is_true(most_first)
        return ">" if is_big else "<"


def _is_true(value: str) -> bool:
    return value.startswith(("T", "t", "1"))


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # gzip or zlib
    for chunk in chunks(file):
        while chunk and not inflater.eof:
            yield inflater.decompress(chunk, CHUNK_BYTES)
            chunk = inflater.unconsumed_tail
    if not inflater.eof:  # so its checksum has not been checked
        raise InputError(f"{file.name} is cut short; copy or export it again")
