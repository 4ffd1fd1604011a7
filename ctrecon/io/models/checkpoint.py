"""Training checkpoints: tensors and plain values, loaded without running any code."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.versions import check_stamp, reading, stamp

ZIP_START = b"PK\x03\x04"
ZIP_FOLDER_FLAG = 0x10


def write_checkpoint(path: Path, state: dict[str, Any]) -> None:
    # Through a Python file, a full disk is an OSError and not an opaque RuntimeError.
    with replacing(path) as draft, draft.open("wb") as stream:
        try:
            torch.save(stamp("checkpoint") | state, stream)
        except RuntimeError as error:
            raise error.__context__ or error from None


def read_checkpoint(path: Path) -> dict[str, Any]:
    with reading(path, "a checkpoint"):
        state = load_plain(path)
        check_stamp(state, "checkpoint", path)
        return state


def load_plain(path: Path) -> Any:
    """What torch.save wrote, if it is intact and holds no code. Call this inside `reading`."""
    with path.open("rb") as stream:
        if stream.read(len(ZIP_START)) == ZIP_START:
            # torch ignores the zip's checksums, and leaves a member marked as a folder unread.
            with zipfile.ZipFile(stream) as archive:
                marked = any(item.external_attr & ZIP_FOLDER_FLAG for item in archive.infolist())
                if marked or archive.testzip():
                    raise InputError(f"{path} is damaged: a checksum does not match; copy it again")
        stream.seek(0)
        try:
            return torch.load(stream, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                f"{path} is damaged or holds code, which is never run; "
                "use a file of tensors and plain values"
            ) from None
