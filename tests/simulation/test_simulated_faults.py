from dataclasses import replace

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import InputError, Series
from ctrecon.series import Stack, axial_planes
from tests.calibration.patient import GRID, SOFT, TRUTH, bias_hu, from_point_mm

PATIENT = Series(Stack.of(TRUTH), GRID, axial_planes(1, 1))
CLEAN = ctrecon.simulate(PATIENT, views=36).sinograms[0]


def sinogram(**options):
    return ctrecon.simulate(PATIENT, views=36, **options).sinograms[0]


@pytest.mark.parametrize("detectors", [204, 205])
def test_slices_that_are_projected_together_get_what_the_stored_matrix_gives(detectors):
    hu = np.stack([np.roll(TRUTH, 3 * n, axis=1) for n in range(11)])
    series = Series(Stack.of(hu), GRID, axial_planes(11, 1))
    scan = ctrecon.simulate(series, views=7, detectors=detectors)
    fine = replace(scan.geometry, detectors=2 * detectors, detector_spacing_mm=1.2)
    lines = ctrecon.radon(GRID, fine)(torch.tensor(0.0192 * (1 + hu / 1000))).numpy()
    assert np.asarray(scan.sinograms) == pytest.approx(
        (lines[..., ::2] + lines[..., 1::2]) / 2, abs=1e-4
    )


def test_a_spectrum_hardens_as_water_does():
    water = Series(Stack.of(np.where(from_point_mm() < 150, 0, -1000)), GRID, axial_planes(1, 1))
    exact, hard, harder = (
        ctrecon.simulate(water, views=1, **options).sinograms[0][0]
        for options in ({}, {"kvp": 80}, {"kvp": 80, "filtration_mm": 20})
    )
    per_mm = 0.0192 * hard[exact > 0.5] / exact[exact > 0.5]
    # NIST's water at 60 and 40 keV, between which an 80 kVp beam's mean energy lies.
    assert 0.0206 < per_mm.min() < per_mm.max() < 0.0268
    assert per_mm[0] > 1.03 * per_mm[len(per_mm) // 2]
    assert (harder < hard)[exact > 0.5].all()


def test_scatter_is_its_share_of_the_signal_behind_the_patient():
    added = np.exp(-sinogram(scatter=0.05)[0].astype(float)) - np.exp(-CLEAN[0].astype(float))
    assert added == pytest.approx(0.05 * np.exp(-CLEAN[0][CLEAN[0] > 0.5]).mean(), rel=1e-3)


def test_gain_errors_belong_to_the_channels():
    errors = sinogram(gain_error=0.03) - CLEAN
    assert errors.std(axis=0).max() < 1e-5
    assert errors[0].std() == pytest.approx(0.03, rel=0.15)


def test_a_narrow_detector_keeps_the_middle_rays():
    assert sinogram(detectors=100) == pytest.approx(CLEAN[:, 52:-52], abs=1e-4)


def test_a_stored_scan_is_corrected_from_the_command_line(run, tmp_path):
    np.save(images := tmp_path / "images.npy", TRUTH)
    faults = "--kvp", 120, "--filtration", "9,12,30", "--scatter", 0.03, "--gain-error", 0.01
    scan, out = tmp_path / "scan.h5", tmp_path / "out.npy"
    options = "--pixel-size", 2.4, "--views", 60, "--photons", 1e6
    assert run("simulate", images, *options, *faults, "--out", scan)[0] == 0
    solving = "reconstruct", scan, "--method", "fbp", "--out", out, "--overwrite"
    assert run(*solving, "--as-stated")[0] == 0
    assert abs(bias_hu(np.load(out)[0])) > 20
    cures = "--scatter-correction", "--water-correction", "120kVp", "--filtration", "9,12,30"
    code, _, notes = run(*solving, *cures)
    assert (code, "warning" in notes) == (0, False)
    assert round(float(notes.split("Scatter of about ")[1].split()[0])) == 3
    assert abs(bias_hu(np.load(out)[0])) < 15


def test_an_implant_on_the_extended_scale_comes_back(tmp_path):
    implant = from_point_mm(-60, -30)
    series = Series(Stack.of(np.where(implant < 15, 30_000, TRUTH)), GRID, axial_planes(1, 1))
    result = ctrecon.reconstruct(series, views=240, method="fbp", out=tmp_path / "out")
    image = result.series.images[0]
    assert image[implant < 8].mean() == pytest.approx(30_000, rel=0.01)
    assert abs(bias_hu(image, SOFT & (implant > 40))) < 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ideal": True, "kvp": 120}, "--kvp does not apply to an --ideal scan"),
        ({"water_correction": 120}, "give it to reconstruct"),
        ({"channel_correction": False}, "--no-channel-correction does not apply"),
        ({"scale": 2}, "--scale does not apply to images"),
    ],
)
def test_options_that_would_do_nothing_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        sinogram(**options)
