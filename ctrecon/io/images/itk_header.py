"""The text header of an NRRD or MetaImage file, and whether the data that it claims are there.

ITK allocates whatever a header claims, follows it to any file, and returns wrong pixels from a
MetaImage whose checksum fails. So these checks come before it.
"""

import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ctrecon.errors import InputError
from ctrecon.io.files.unpacking import CHUNK_BYTES, chunks
from ctrecon.support.limits import MAX_TEXT_BYTES

NRRD_MAGIC = b"NRRD"
GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
LINE_END_BYTES = 2
SKIPS = ("byteskip", "lineskip", "headersize")
AS_ONE_FILE = "save it as one .nrrd or .mha file, raw or with gzip"


@dataclass(frozen=True)
class ItkHeader:
    """`fields` are keyed in lower case without spaces. The header ends at byte `end`."""

    path: Path
    is_nrrd: bool
    fields: dict[str, str]
    extras: dict[str, str]  # NRRD's free `key:=value` pairs
    end: int

    @staticmethod
    def read(path: Path) -> "ItkHeader":
        fields: dict[str, str] = {}
        extras: dict[str, str] = {}
        damaged = InputError(f"{path} is damaged or is not an NRRD or MetaImage volume")
        with path.open("rb") as file:
            is_nrrd = file.read(len(NRRD_MAGIC)) == NRRD_MAGIC
            file.seek(0)
            while "elementdatafile" not in fields and file.tell() < MAX_TEXT_BYTES:
                line = file.readline(MAX_TEXT_BYTES)
                if not line or (is_nrrd and not line.strip(b"\r\n")):
                    break
                key, *values = re.split("[:=]", os.fsdecode(line), maxsplit=1)
                if values:
                    kept = extras if values[0].startswith("=") else fields
                    key = key.replace(" ", "") if is_nrrd else key.strip()
                    kept[key.lower()] = values[0].removeprefix("=").strip()
                elif key.strip() and not is_nrrd:  # ITK would join it to the next line
                    raise damaged
            # ITK crashes on a negative number of axes.
            if not re.fullmatch("[1-9]", fields.get("dimension" if is_nrrd else "ndims", "")):
                raise damaged
            return ItkHeader(path, is_nrrd, fields, extras, file.tell())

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

    def check_data(self, voxels: int, voxel_bytes: int) -> None:
        """Refuse data that are damaged, or more or fewer than the header says."""
        path, encoding = self.data_file(), self._encoding()
        skip = int(self.fields.get("byteskip" if self.is_nrrd else "headersize", 0))
        needed, start = voxels * voxel_bytes, self.end if path == self.path else 0
        if skip > 0:  # NRRD counts it in the unpacked data, and MetaImage from the file's start
            needed, start = (needed + skip, start) if self.is_nrrd else (needed, skip)
        with path.open("rb") as file:
            file.seek(start)
            for _ in range(min(int(self.fields.get("lineskip", 0)), MAX_TEXT_BYTES)):
                start += len(file.readline(MAX_TEXT_BYTES))
            stored = path.stat().st_size - start
            if encoding in ("gzip", "gz"):
                packed, stored = stored, _inflated_bytes(file, needed)
                # Without the right size, ITK returns whatever its buffer held.
                claimed = int(self.fields.get("compresseddatasize", 0 if start else packed))
                if not self.is_nrrd and stored and not 0 <= packed - claimed <= LINE_END_BYTES:
                    raise InputError(f"{self.path} has a wrong CompressedDataSize; export it again")
        if encoding not in ("gzip", "gz", "raw"):  # text, which ITK counts as it parses
            stored = needed if stored >= voxels else 0
        if stored < needed:
            raise InputError(f"{path} is cut short; copy or export it again")
        # A skip of -1 means that the pixels come last. Some writers add a line end.
        if stored > needed + LINE_END_BYTES and skip >= 0:
            raise InputError(f"{path} holds more pixels than its header says; export it again")

    def raw_start(self) -> int | None:
        """Where the pixels start, if they are stored plainly and without skips."""
        start = self.end if self.data_file() == self.path else 0
        skips = any(self.fields.get(key, "0") != "0" for key in SKIPS)
        return start if self._encoding() == "raw" and not skips else None

    @property
    def is_big_endian(self) -> bool:
        if self.is_nrrd:
            return self.fields.get("endian", "").lower() == "big"
        either = self.fields.get("elementbyteordermsb", "")
        return _is_true(self.fields.get("binarydatabyteordermsb", either))

    def _encoding(self) -> str:
        if self.is_nrrd:
            encoding = self.fields.get("encoding", "").lower()
            if encoding in ("bz2", "bzip2"):
                raise InputError(f"{self.path} is packed with bzip2; {AS_ONE_FILE}")
            return encoding
        if not _is_true(self.fields.get("binarydata", "true")):
            raise InputError(f"{self.path} holds its pixels as text; {AS_ONE_FILE}")
        return "gzip" if _is_true(self.fields.get("compresseddata", "")) else "raw"


def _is_true(value: str) -> bool:
    return value.startswith(("T", "t", "1"))


def _inflated_bytes(file: IO[bytes], limit: int) -> int:
    """Counted up to just past `limit`. A stream that ends before its checksum counts as empty."""
    inflater, count = zlib.decompressobj(GZIP_OR_ZLIB), 0
    for chunk in chunks(file):
        while chunk and not inflater.eof:
            count += len(inflater.decompress(chunk, CHUNK_BYTES))
            chunk = inflater.unconsumed_tail
            if count > limit + CHUNK_BYTES:
                return count
    return count if inflater.eof else 0
