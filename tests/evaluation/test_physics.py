"""The measures against cases that are known in closed form."""

import csv
import math

import numpy as np
import pytest
from scipy import ndimage

import ctrecon
from ctrecon.evaluation.benchmarking import physics_study
from ctrecon.evaluation.physics import NoisePower, Transfer, detectability, noise_power, transfer
from ctrecon.grids import ImageGrid
from ctrecon.support.resample import resize
from tests.dicom_builders import write_base
from tests.low_dose import PIXEL_MM, noisy_hu
from tests.phantoms import disc, draw

GRID = ImageGrid(64, 64, 0.5, 0.5)


def test_the_spectrum_of_blurred_white_noise_is_a_gaussian_whatever_the_trend():
    white = np.random.default_rng(0).normal(0, 10, (200, 64, 64))
    trend = 40 + 0.05 * np.arange(64) ** 2
    found = noise_power(ndimage.gaussian_filter(white, (0, 1, 1), mode="wrap") + trend, GRID)
    f, blur_mm = found.frequencies_per_mm[3:20], 0.5
    wanted = 100 * 0.25 * np.exp(-4 * (math.pi * blur_mm * f) ** 2)
    np.testing.assert_allclose(found.power[3:20], wanted, rtol=0.08)
    assert found.deviation_hu == pytest.approx(10 / (2 * math.sqrt(math.pi)), rel=0.02)
    f = found.frequencies_per_mm[1:]  # the mean is taken out with the trend
    mean = np.average(f, weights=np.exp(-4 * (math.pi * blur_mm * f) ** 2))
    assert found.mean_frequency_per_mm == pytest.approx(mean, rel=0.06)


@pytest.mark.parametrize(("blur_mm", "contrast_hu"), [(0.4, 100), (1.0, -25)])
def test_the_transfer_of_a_gaussian_blur(blur_mm, contrast_hu):
    fine = draw(disc(10, value=contrast_hu), ImageGrid(405, 405, 0.1, 0.1), 2)
    rod = 50 + resize(ndimage.gaussian_filter(fine, blur_mm / 0.1), (81, 81))
    found = transfer(rod, GRID, 20)
    f = found.frequencies_per_mm[:64]
    wanted = np.exp(-2 * (math.pi * blur_mm * f) ** 2) * np.sinc(0.5 * f)
    np.testing.assert_allclose(found.values[:64], wanted, atol=0.015)
    assert found.half_width_per_mm == pytest.approx(np.interp(-0.5, -wanted, f), rel=0.02)
    assert found.contrast_hu == pytest.approx(contrast_hu, rel=0.01)


def test_detectability_in_white_noise_is_the_rose_models():
    f = np.linspace(0, 4, 9)
    found = detectability(6, -25, Transfer(-25, f, f**0), NoisePower(10, f, 25 * f**0))
    assert found == pytest.approx(25 * math.sqrt(9 * math.pi) / 5, rel=0.01)


def test_the_suite_measures_any_method_on_a_phantom_and_on_anatomy(tmp_path, monkeypatch):
    monkeypatch.setattr(physics_study, "PHANTOM_GRID", ImageGrid(128, 128, 2.4, 2.4))
    write_base(tmp_path / "ct", noisy_hu(1, 3), PixelSpacing=[2 * PIXEL_MM] * 2)
    (tmp_path / "own.py").write_text("def raised(y, operator, prior):\n    return y + 0.005\n")
    (tmp_path / "suite.toml").write_text("""
        title = "Physics"
        subject = "physics"
        physics = { contrasts_hu = [100], repeats = 2 }
        scans.full = { views = 120, photons = 4e5 }
        scans.quarter = { views = 120, photons = 1e5 }
        rows = [
            { label = "FBP", method = "fbp", settings.filter = "cosine" },
            { label = "Blur", method = "gaussian" },
            { label = "Own", function = "own.py:raised", denoises = true },
        ]""")
    report = ctrecon.benchmark(tmp_path / "suite.toml", data=tmp_path / "ct", out=tmp_path / "out")
    assert "Phantom: detectability against dose" in report.read_text("utf-8")
    for sheet in ("phantom", "anatomy"):
        lines = csv.DictReader((report.parent / f"{sheet}.csv").read_text().splitlines())
        found = {
            (line.pop("scan"), line.pop("label")): {name: float(v) for name, v in line.items()}
            for line in lines
        }
        fbp, blur, own = (found["quarter", label] for label in ("FBP", "Blur", "Own"))
        full = found["full", "FBP"]
        assert full["detectability"] == pytest.approx(2 * fbp["detectability"], rel=0.2)
        assert full["noise_hu"] == pytest.approx(fbp["noise_hu"] / 2, rel=0.1)
        assert abs(fbp["contrast_error_100"]) < 2
        for name in ("noise_hu", "mean_frequency_per_mm", "half_width_100", "lesion_kept"):
            assert blur[name] < 0.9 * fbp[name]
        assert own["bias_hu"] - fbp["bias_hu"] == pytest.approx(10, abs=0.01)
        assert own["detectability"] == pytest.approx(fbp["detectability"], rel=1e-3)
