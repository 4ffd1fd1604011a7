"""Sinograms in a NumPy array or its file."""

from pathlib import Path

import numpy as np

from ctrecon.io.images.npy import open_npy
from ctrecon.io.scans.sinograms import Sinograms, check_shape


def holds(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() == ".npy"


def read(source: Path | np.ndarray) -> Sinograms:
    return Sinograms(open_npy(source, check_shape))
