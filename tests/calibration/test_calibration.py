"""A calibration is a value, which is stored and applied to other scans."""

import json

import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from tests.phantoms import body_hu

SIZES = {"pixel_size_mm": 1.5, "size": 32}


def rays(views):
    scan = ctrecon.simulate(body_hu(1), views=views, center_offset_mm=4.5, **SIZES)
    return np.asarray(scan.sinograms)


def test_what_a_dense_scan_shows_is_printed_stored_and_applied_to_a_sparse_one(tmp_path, run):
    np.save(dense := tmp_path / "dense.npy", rays(90))
    code, said, _ = run(
        "calibrate", dense, "--pixel-size", 1.5, "--out", rig := tmp_path / "r.json"
    )
    assert code == 0 and said.startswith("center_offset_mm: 4.") and "(data)" in said
    assert rig.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert run("calibrate", dense, "--pixel-size", 1.5, "--out", rig)[0] == 2

    def image(**options):
        return np.asarray(ctrecon.reconstruct(rays(3), method="fbp", **SIZES, **options))

    wanted = image(center_offset_mm=4.5)
    assert np.abs(image(calibration=rig) - wanted).mean() < np.abs(image() - wanted).mean() / 20


def test_a_calibration_of_another_detector_or_a_damaged_one_is_refused(tmp_path):
    ctrecon.calibrate(rays(90), out=(rig := tmp_path / "rig.json"), **SIZES)
    with pytest.raises(InputError, match="is for a detector with"):
        ctrecon.calibrate(rays(90), calibration=rig, pixel_size_mm=1.6)
    stored = json.loads(rig.read_text())
    for text, cause in [
        (json.dumps(stored | {"calibration": {"center_offset_mm": -4.5}}), "--center-offset 4"),
        (json.dumps(stored | {"calibration": {"roll_deg": "much"}}), "roll_deg"),
        (json.dumps(stored | {"format_version": 9}), "upgrade"),
        ("[]", "not a ctrecon calibration"),
    ]:
        rig.write_text(text)
        with pytest.raises(InputError, match=cause):
            ctrecon.calibrate(rays(90), calibration=rig, **SIZES)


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
