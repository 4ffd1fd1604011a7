"""A benchmark's results: a file for each reconstruction, and a line of text for its scores."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import locked
from ctrecon.io.files.versions import check_stamp, reading, stamp
from ctrecon.support.notes import notes

APPEND_WAIT_SECONDS = 60


def write_result(path: Path, image_hu: np.ndarray, figures: Mapping[str, Any]) -> None:
    with replacing(path) as draft:
        np.savez(draft, image_hu=image_hu, figures=json.dumps(stamp("results") | dict(figures)))


def read_result(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    with reading(path, "a benchmark result; delete it to redo it"), np.load(path) as file:
        figures = json.loads(str(file["figures"]))
        check_stamp(figures, "results", path)
        return file["image_hu"], figures


def append_scores(path: Path, key: str, line: Mapping[str, Any]) -> None:
    """Each line stands alone, so files can be joined, and merged by git."""
    text = json.dumps({"key": key, **line, **stamp("results")})
    with locked(path, wait_seconds=APPEND_WAIT_SECONDS), path.open("ab+") as file:
        file.seek(max(file.tell() - 1, 0))
        cut_short = file.read(1) not in (b"", b"\n")
        file.seek(0, os.SEEK_END)
        file.write(b"\n" * cut_short + text.encode() + b"\n")


def read_scores(path: Path) -> dict[str, dict[str, Any]]:
    """By key. A damaged line, as a full disk leaves, costs only its own result."""
    found = {}
    for number, text in enumerate(path.read_bytes().splitlines() if path.exists() else [], 1):
        try:
            line = json.loads(text)
            key, label = str(line["key"]), str(line["label"])
            figures = {name: value + 0 for name, value in line["figures"].items()}
            known = {"scan": line["scan"], "label": label, "machine": str(line["machine"])}
            version = {name: line[name] for name in stamp("results")}
        except (ValueError, KeyError, TypeError, AttributeError):
            notes.warning("line %d of %s is damaged and was passed over; delete it", number, path)
            continue
        with reading(path, "a file of scores"):
            check_stamp(version, "results", path)
        found[key] = known | {"figures": figures}
    return found
