import logging
from typing import NamedTuple

import numpy as np
import pytest

import ctrecon
from tests.calibration.patient import PARALLEL, options_for


class Outcome(NamedTuple):
    image: np.ndarray
    warnings: str
    notes: list[str]


@pytest.fixture
def solve(tmp_path, caplog):
    """Reconstruct a bare sinogram, by FBP unless a method is named."""

    def solve(sinogram, geometry=PARALLEL, method="fbp", preset="fast", **options):
        np.save(tmp_path / "scan.npy", sinogram)
        caplog.clear()
        with caplog.at_level(logging.INFO):
            result = ctrecon.reconstruct(
                tmp_path / "scan.npy",
                method=method,
                preset=preset,
                **options_for(geometry) | options,
            )
        warnings = [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]
        return Outcome(result.series.images[0], "\n".join(warnings), caplog.messages)

    return solve
