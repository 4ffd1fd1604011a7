"""A misfit is named, with its cure, before any method runs."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import ctrecon
from ctrecon import InputError
from ctrecon.geometry import even_angles_rad
from tests.calibration.patient import FAN, PARALLEL, lines, noisy, options_for, psnr_db


def turned(geometry, arc_deg):
    return replace(geometry, angles_rad=even_angles_rad(geometry.views, arc_deg))


def advice(warnings):
    """The options that the warning gives."""
    values = {"arc_deg": r"--arc ([\d.]+)", "center_offset_mm": r"--center-offset (-?[\d.]+)"}
    found = {k: float(m[1]) for k, pattern in values.items() if (m := re.search(pattern, warnings))}
    return found | ({"clockwise": True} if "turned clockwise" in warnings else {})


@pytest.mark.parametrize(
    ("truth", "cure"),
    [
        (turned(FAN, -360), {"clockwise": True}),
        (replace(FAN, center_offset_mm=13.2), {"center_offset_mm": 13.2}),
        (replace(PARALLEL, center_offset_mm=-5), {"center_offset_mm": -5}),
        (turned(FAN, 225), {"arc_deg": 225}),
        (turned(PARALLEL, 360), {"arc_deg": 360}),
        (
            replace(turned(FAN, -250), center_offset_mm=-20),
            {"clockwise": True, "arc_deg": 250, "center_offset_mm": -20},
        ),
        (replace(turned(FAN, -360), detectors=110), {"clockwise": True}),
    ],
    ids=["clockwise", "offset", "parallel offset", "short", "whole turn", "three", "truncated"],
)
def test_the_advice_cures_a_wrong_geometry(solve, truth, cure):
    sinogram = noisy(lines(truth))
    wrong = solve(sinogram, truth)
    assert advice(wrong.warnings) == pytest.approx(cure, rel=0.02)
    cured = solve(sinogram, truth, **advice(wrong.warnings))
    assert "contradict" not in cured.warnings
    assert psnr_db(cured.image) > psnr_db(wrong.image) + 1


def test_the_warning_comes_before_the_long_solve_and_the_cure_gives_the_clean_image(solve):
    sinogram = noisy(lines(turned(FAN, -360)))
    notes = solve(sinogram, FAN, "mcg").notes
    assert "--clockwise" in notes[1]
    assert "residual" in notes[-2] + notes[-1]
    cured, clean = solve(sinogram, FAN, "mcg", clockwise=True), solve(noisy(lines(FAN)), FAN, "mcg")
    assert psnr_db(cured.image) == pytest.approx(psnr_db(clean.image), abs=0.5)


def test_a_dead_channel_does_not_hide_the_axis(solve):
    sinogram = noisy(lines(replace(FAN, center_offset_mm=9)))
    sinogram[:, 60] = 13.8
    assert advice(solve(sinogram, FAN).warnings) == pytest.approx({"center_offset_mm": 9}, abs=0.3)
    assert "contradict" not in solve(sinogram, FAN, center_offset_mm="auto").warnings


def test_a_cause_that_is_not_tried_is_not_guessed(solve):
    moved = noisy(lines())
    moved[18:] = np.roll(moved[18:], 9, axis=1) * 0.9
    assert "no likely cause" in solve(moved).warnings


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_a_wrong_scale_is_measured(solve, factor):
    (scale,) = re.findall(r"--scale ([\d.]+\d)", solve(factor * noisy(lines())).warnings)
    assert float(scale) * factor == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("clockwise", "way"), [(False, "anticlockwise"), (True, "clockwise")])
def test_the_first_note_states_the_direction(solve, clockwise, way):
    assert f"turning {way} " in solve(noisy(lines()), clockwise=clockwise).notes[0]


def test_a_short_arc_is_warned_of_and_of_nothing_else(solve):
    found = solve(noisy(lines(turned(PARALLEL, 120))), arc_deg=120)
    assert "stretched" in found.warnings
    assert "\n" not in found.warnings


def test_the_diagnosis_reads_a_few_slices_however_many_there_are():
    from ctrecon.calibration.fitting import calibrate
    from ctrecon.intake.measured import measured_scan
    from ctrecon.io.scans.sinograms import Sinograms
    from ctrecon.options.scan import ScanOptions
    from ctrecon.series import Stack

    read, sinogram = set(), noisy(lines())
    stack = Stack((5000, *sinogram.shape), lambda index: read.add(index) or sinogram)
    options = ScanOptions(**options_for(PARALLEL))
    calibrate(measured_scan(Sinograms(stack), options), options)
    assert 1 <= len(read) <= 5


def test_a_sinogram_inside_a_matlab_struct_is_found(tmp_path, solve):
    sinogram, path = noisy(lines()), tmp_path / "scan.mat"
    wanted, options = solve(sinogram).image, options_for(PARALLEL) | {"method": "fbp"}
    scan = {"sinogram": sinogram, "parameters": {"angles": np.arange(36), "name": "phantom"}}
    scipy.io.savemat(path, {"Scan": scan})
    assert ctrecon.reconstruct(path, **options).series.images[0] == pytest.approx(wanted)
    scipy.io.savemat(path, {"Scan": scan | {"flat": np.ones((3, 204))}})
    found = ctrecon.reconstruct(path, key="Scan.sinogram", **options)
    assert found.series.images[0] == pytest.approx(wanted)
    with pytest.raises(InputError, match=r"'Scan.sinogram'.*'Scan.flat'.*'Scan.parameters.angles'"):
        ctrecon.reconstruct(path, **options)
