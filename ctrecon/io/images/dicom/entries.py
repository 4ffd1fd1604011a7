"""The files of a folder tree or a zip, behind one interface.

Zip members are only ever read as streams, so their names never become paths.
"""

import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.support.limits import MAX_UNPACKED_BYTES

ZIP_MAGIC = b"PK\x03\x04"


@dataclass(frozen=True, slots=True)
class Entry:
    """One file. `name` is its path from `root`, with forward slashes."""

    root: Path | zipfile.ZipFile
    name: str

    @property
    def folder(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def zipped(self) -> bool:
        return isinstance(self.root, zipfile.ZipFile)

    def is_folder(self) -> bool:
        return isinstance(self.root, Path) and (self.root / self.name).is_dir()

    def size(self) -> int:
        if isinstance(self.root, Path):
            return (self.root / self.name).stat().st_size
        return self.root.getinfo(self.name).file_size

    def open(self) -> IO[bytes]:
        if isinstance(self.root, Path):
            return (self.root / self.name).open("rb")
        return self.root.open(self.name)


def list_entries(path: Path) -> list[Entry]:
    """Every file in the file, folder tree or zip at `path`, sorted by name."""
    with reading(path, "a readable file, folder or zip"):
        if path.is_dir():
            entries = list(_walk(path))
        elif not path.is_file():
            raise InputError(f"{path} is neither a file nor a folder")
        elif _is_zip(path):
            entries = _members(path)
        else:
            entries = [Entry(path.parent, path.name)]
    return sorted(entries, key=lambda entry: entry.name.split("/"))


def _walk(root: Path) -> Iterator[Entry]:
    """The files, and the folders that cannot be listed, such as a drive's lost+found."""
    visited = set()
    refusals: list[OSError] = []
    for name, folders, files in os.walk(root, onerror=refusals.append, followlinks=True):
        folder = Path(name)
        if folder.resolve() in visited:  # links may form a loop
            folders.clear()
            continue
        visited.add(folder.resolve())
        folders.sort()
        for file in files:
            yield Entry(root, (folder / file).relative_to(root).as_posix())
    for refusal in refusals:
        yield Entry(root, Path(refusal.filename).relative_to(root).as_posix())


def _is_zip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(ZIP_MAGIC)) == ZIP_MAGIC


def _members(path: Path) -> list[Entry]:
    archive = zipfile.ZipFile(path)
    members = [member for member in archive.infolist() if not member.is_dir()]
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to more than {MAX_UNPACKED_BYTES // 2**30} GiB; unpack it yourself"
        )
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path} needs a password; unpack it first")
    if len({member.filename for member in members}) < len(members):
        raise InputError(f"{path} holds several files of one name; zip them with their folders")
    return [Entry(archive, member.filename) for member in members]
