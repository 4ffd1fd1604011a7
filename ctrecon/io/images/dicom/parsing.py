"""Recognising a DICOM file by its content, and parsing it up to its pixels."""

import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import IO, Any

from pydicom import Dataset, config, filereader, uid
from pydicom.tag import BaseTag, Tag

from ctrecon.io.files.unpacking import CHUNK_BYTES, chunks, unpack
from ctrecon.io.images.dicom.entries import ZIP_MAGIC, Entry

PREAMBLE_BYTES = 132
MAX_HEADER_BYTES = 256 * 2**20
PIXEL_DATA = Tag("PixelData")
STREAM_HEAD_BYTES = 1024
UNDEFINED_LENGTH = 0xFFFFFFFF
ITEM, END_OF_ITEMS = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"


class Unwanted(Exception):
    """The file is sound but is no CT slice. The message says what it is."""


class Damaged(Exception):
    """The file may be a CT slice but cannot be used. The message quotes none of its text."""


@dataclass
class Parsed:
    """What could be read of a file. Without `pixels`, the header may have been cut short."""

    dataset: Dataset = field(default_factory=Dataset)
    meta: Dataset = field(default_factory=Dataset)
    syntax: uid.UID = uid.ImplicitVRLittleEndian
    pixels: range | None = None  # the bytes of `open_body` that hold them
    stream_head: bytes = b""  # the start of the first compressed frame


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pydicom's complaints about odd values: they quote names and dates."""
    with warnings.catch_warnings(action="ignore"), config.disable_value_validation():
        yield


def parse(entry: Entry) -> Parsed:
    """Read the header, and check that the pixels are all there without reading them."""
    if entry.is_folder():
        raise Unwanted("a folder that cannot be listed; check its permissions")
    if not entry.size():
        raise Unwanted("empty file")
    parsed = Parsed()
    with ExitStack() as stack:
        stream, size = stack.enter_context(entry.open()), entry.size()
        parsed.meta, parsed.syntax = _read_meta(stream, entry)
        if parsed.syntax == uid.DeflatedExplicitVRLittleEndian:
            stream = stack.enter_context(unpack(_inflate(stream), entry.name))
            size = stream.seek(0, os.SEEK_END)
            stream.seek(0)
        start = stream.tell()
        try:
            _read_dataset(stream, size, parsed, PIXEL_DATA)
        except Exception:  # parsers raise all kinds on damaged bytes
            # The start of the header may still say which series has lost a slice.
            stream.seek(start)
            _read_dataset(stream, size, parsed, Tag("StudyID"))
    return parsed


def open_body(entry: Entry, syntax: uid.UID) -> IO[bytes]:
    """The stream that `Parsed.pixels` points into, unpacked so that it can be read in any order."""
    if syntax != uid.DeflatedExplicitVRLittleEndian and not entry.zipped:
        return entry.open()
    with entry.open() as stream:
        if syntax != uid.DeflatedExplicitVRLittleEndian:
            return unpack(chunks(stream), entry.name)
        _read_meta(stream, entry)
        return unpack(_inflate(stream), entry.name)


def _read_meta(stream: IO[bytes], entry: Entry) -> tuple[Dataset, uid.UID]:
    stream.seek(_start_of_elements(stream.read(PREAMBLE_BYTES + 6), entry.name))
    meta = filereader.read_dataset(
        _limited(stream), False, True, stop_when=lambda tag, *_: tag.group != 2
    )
    if syntax := meta.get("TransferSyntaxUID"):
        return meta, uid.UID(syntax)
    first = stream.read(6)
    stream.seek(-len(first), os.SEEK_CUR)
    if not first[4:].isalpha():
        return meta, uid.ImplicitVRLittleEndian
    return meta, uid.ExplicitVRLittleEndian if first[0] else uid.ExplicitVRBigEndian


def _start_of_elements(head: bytes, name: str) -> int:
    if head[PREAMBLE_BYTES - 4 : PREAMBLE_BYTES] == b"DICM":
        return PREAMBLE_BYTES
    if head.startswith(b"DICM"):
        return 4
    if _starts_with_element(head):
        return 0
    blank = not any(head[: PREAMBLE_BYTES - 4])
    cut = blank and (len(head) < PREAMBLE_BYTES or name.lower().endswith((".dcm", ".ima")))
    if cut or head[PREAMBLE_BYTES:] == b"\x02\x00\x00\x00UL":
        raise Damaged("its header is cut short or damaged")
    raise Unwanted("a zip among the files; unpack it" if head[:4] == ZIP_MAGIC else "not DICOM")


def _starts_with_element(head: bytes) -> bool:
    """Whether `head` opens with one of the first tags of a file that has no preamble."""
    if len(head) < 8:
        return False
    for order in "<>":
        group, element, length = struct.unpack(f"{order}HHI", head[:8])
        if group in (2, 8) and element <= 0x20 and (head[4:6].isalpha() or length < 256):
            return True
    return False


def _read_dataset(stream: IO[bytes], size: int, parsed: Parsed, last: BaseTag) -> None:
    found: list[tuple[int, int]] = []

    def stop(tag: BaseTag, _: str | None, length: int) -> bool:
        if tag == PIXEL_DATA:
            found.append((stream.tell(), length))
        return tag == last

    implicit = parsed.syntax == uid.ImplicitVRLittleEndian
    little = parsed.syntax != uid.ExplicitVRBigEndian
    parsed.dataset = filereader.read_dataset(_limited(stream), implicit, little, stop_when=stop)
    if found:
        start, length = found[-1]
        end = start + length
        if length == UNDEFINED_LENGTH:
            end, parsed.stream_head = _walk_items(stream, start)
        parsed.pixels = range(start, end if end <= size else start)


def _walk_items(stream: IO[bytes], start: int) -> tuple[int, bytes]:
    """Where compressed pixels end, or `start` if they break off; and how their stream begins."""
    stream.seek(start)
    heads: list[bytes] = []  # of the offset table and the first fragment
    while (item := stream.read(8))[:4] == ITEM:
        length = int.from_bytes(item[4:], "little")
        if len(heads) < 2:
            heads.append(stream.read(min(length, STREAM_HEAD_BYTES)))
            length -= len(heads[-1])
        stream.seek(length, os.SEEK_CUR)
    return stream.tell() if item[:4] == END_OF_ITEMS else start, b"".join(heads[1:])


def _inflate(stream: IO[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    for chunk in chunks(stream):
        while chunk and not inflater.eof:
            yield inflater.decompress(chunk, CHUNK_BYTES)
            chunk = inflater.unconsumed_tail
    yield inflater.flush()


def _limited(stream: IO[bytes]) -> Any:
    """`stream` with a limit, since pydicom allocates whatever length a tag claims."""

    def read(size: int) -> bytes:
        if stream.tell() + size > MAX_HEADER_BYTES:
            raise Damaged(f"its header claims more than {MAX_HEADER_BYTES // 2**20} MiB")
        return stream.read(size)

    return SimpleNamespace(read=read, seek=stream.seek, tell=stream.tell)
