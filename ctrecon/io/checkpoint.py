"""Training checkpoints: tensors and plain values, loaded without running any code."""

from pathlib import Path
from typing import Any

import torch

from ctrecon.io.atomic import replacing
from ctrecon.io.versions import check_stamp, reading, stamp


def write_checkpoint(path: Path, state: dict[str, Any]) -> None:
    # Through a Python file, a full disk is an OSError and not an opaque RuntimeError.
    with replacing(path) as draft, draft.open("wb") as stream:
        try:
            torch.save(stamp("checkpoint") | state, stream)
        except RuntimeError as error:
            raise error.__context__ or error from None


def read_checkpoint(path: Path) -> dict[str, Any]:
    with reading(path, "a checkpoint"):
        state = torch.load(path, map_location="cpu", weights_only=True)
        check_stamp(state, "checkpoint", path)
        return state
