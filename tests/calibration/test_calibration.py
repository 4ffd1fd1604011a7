"""A calibration is a value."""

import numpy as np
import pytest

import ctrecon
from ctrecon.calibration.applying import calibrated
from ctrecon.calibration.fitting import calibrate
from ctrecon.intake.sources import open_scan
from ctrecon.options.scan import ScanOptions
from ctrecon.scanner import Calibration
from tests.phantoms import body_hu

SIZES = {"pixel_size_mm": 1.5, "size": 32}


def rays(views):
    scan = ctrecon.simulate(body_hu(1), views=views, center_offset_mm=4.5, **SIZES)
    return np.asarray(scan.sinograms)


def test_what_a_dense_scan_shows_is_printed_stored_and_applied_to_a_sparse_one():
    options = ScanOptions(center_offset_mm="auto", water_correction="0,1", **SIZES)
    found = calibrate(open_scan(rays(90), options)[0], options)
    assert found.center_offset_mm == pytest.approx(4.5, abs=0.1)
    water, offset = str(found).splitlines()
    assert water == "water_correction: 0,1 (user)"
    assert offset.startswith("center_offset_mm: 4.") and offset.endswith("(data)")

    stored = Calibration.model_validate_json(found.model_dump_json())
    sparse = calibrated(open_scan(rays(2), ScanOptions(**SIZES))[0], stored)
    assert (sparse.geometry.center_offset_mm, sparse.calibration) == (found.center_offset_mm, found)


def test_a_result_holds_its_calibration():
    options = {"center_offset_mm": "auto", "method": "fbp", "binning": 1, **SIZES}
    made = ctrecon.reconstruct(rays(90), **options).series.provenance
    assert (made.source, made.scan["views"], made.method["filter"]) == (
        "measured scan",
        "90",
        "ramp",
    )
    assert made.calibration["binning"] == "1 (user)"
    assert made.calibration["center_offset_mm"].endswith("(data)")
