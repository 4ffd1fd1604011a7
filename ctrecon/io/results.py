"""One benchmark result a file: a slice's reconstruction and what was measured of it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.io.atomic import replacing
from ctrecon.io.versions import check_stamp, reading, stamp


def write_result(path: Path, image_hu: np.ndarray, figures: Mapping[str, float]) -> None:
    with replacing(path) as draft:
        np.savez(draft, image_hu=image_hu, figures=json.dumps(stamp("results") | dict(figures)))


def read_result(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    with reading(path, "a benchmark result; delete it to redo it"), np.load(path) as file:
        figures = json.loads(str(file["figures"]))
        check_stamp(figures, "results", path)
        return file["image_hu"], figures
