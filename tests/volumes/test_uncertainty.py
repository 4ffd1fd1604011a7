"""The deviation map against the true error, on seeded phantoms with fine structure."""

import numpy as np
import pytest
from scipy import ndimage, stats

import ctrecon
from ctrecon import ImageGrid
from tests.phantoms import disc, draw

GRID = ImageGrid(64, 64, 1.5, 1.5)
BODY = draw(disc(42), GRID) > 0.5
ARRAY = {"pixel_size_mm": 1.5, "samples": 4, "preset": "fast"}


def phantoms(count, depth_pixels=0):
    """Organs, fat and bone in random shapes, with a scanner's grain."""
    random = np.random.default_rng(0)
    fields = ndimage.gaussian_filter(random.normal(size=(count, 64, 64)), (depth_pixels, 2.5, 2.5))
    tissue = np.array([-100, 50, 130, 600])[np.digitize(fields / fields.std(), [-0.5, 0.7, 1.7])]
    hu = ndimage.gaussian_filter(np.where(BODY, tissue, -1000.0), (0, 0.5, 0.5))
    return hu + BODY * random.normal(0, 10, hu.shape)


def needed_factor(**options):
    """That would put 95 % of the errors within two deviations."""
    truth = phantoms(6, 3) if options.get("geometry") == "cone" else phantoms(2)
    result = ctrecon.reconstruct(truth, **ARRAY, **options)
    error, deviation = (each[:, BODY] for each in (np.abs(result - truth), result.deviation.images))
    assert stats.spearmanr(error.ravel(), deviation.ravel()).statistic > 0.2
    return np.quantile(error / deviation, 0.95) / 2


def test_a_scale_that_is_wrong_by_a_factor_of_two_would_fail():
    factors = [
        needed_factor(views=12, ideal=True),
        needed_factor(views=16, photons=1e6, geometry="fan"),
        needed_factor(views=30, photons=2e3, arc_deg=360),
        needed_factor(views=16, photons=1e4, method="dds"),
        needed_factor(views=16, photons=1e5, geometry="cone", slice_spacing_mm=1.5),
    ]
    assert all(2**-0.5 < factor < 2**0.5 for factor in factors), factors


@pytest.mark.parametrize("options", [{"views": 12, "arc_deg": 90}, {"views": 3}], ids=str)
def test_a_map_that_cannot_be_calibrated_is_labelled(options, tmp_path, caplog):
    ctrecon.reconstruct(phantoms(1), out=tmp_path / "x", **ARRAY, **options)
    assert "plain spread" in caplog.text
    assert ctrecon.read_series(tmp_path / "x_std").provenance.map_kind == "plain spread"
    assert "Plain spread" in ctrecon.view(tmp_path / "x", out=tmp_path / "x.html").read_text(
        "utf-8"
    )


def test_the_progress_counts_the_trials():
    seen = []
    ctrecon.reconstruct(phantoms(1), views=8, progress=lambda *both: seen.append(both), **ARRAY)
    assert seen[-1] == pytest.approx((1, 1))
