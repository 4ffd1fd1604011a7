"""`reconstruct --check`."""

from dataclasses import replace

import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from ctrecon.evaluation.soft_tissue import contrast_kept, disc_coverage, lesion_sites
from ctrecon.series import Stack
from tests.calibration.patient import GRID, TRUTH

ARRAY = {"pixel_size_mm": 2.4}


@pytest.mark.parametrize(("views", "options"), [(120, {"method": "fbp"}), (12, {"method": "art"})])
def test_it_predicts_what_real_discs_keep(views, options):
    discs = -50 * disc_coverage(lesion_sites(TRUTH, GRID, 10, 8), GRID, 10)
    plain, with_discs = (
        ctrecon.reconstruct(hu, views=views, check=True, preset="fast", **ARRAY, **options)
        for hu in (TRUTH, TRUTH + discs)
    )
    kept = contrast_kept((np.asarray(with_discs) - np.asarray(plain))[0], discs)
    assert plain.check.kept == pytest.approx(kept, abs=0.08)
    assert (kept > 0.8) == (views > 100)


def test_it_reaches_a_cone_and_changes_no_result():
    options = {"geometry": "cone", "views": 90, "slice_spacing_mm": 4, "method": "fbp", **ARRAY}
    volume = TRUTH[None].repeat(6, 0)
    checked, plain = (ctrecon.reconstruct(volume, check=c, **options) for c in (True, False))
    assert np.array_equal(checked, plain) and plain.check is None
    assert checked.check.kept > 0.8


def test_the_command_says_it_in_words(run, tmp_path):
    np.save(tmp_path / "hu.npy", [TRUTH.clip(max=-900), TRUTH.clip(max=-900), TRUTH])
    words = "reconstruct", tmp_path / "hu.npy", "--pixel-size", 2.4, "--views", 90, "--check"
    words += "--method", "fbp", "--overwrite", "--out", tmp_path / "out.npy"
    assert "lesion of 50 HU keeps" in (printed := run(*words)[1]) and "in slice 2" in printed
    assert "Nothing was checked" in run(*words, "--slices", 0)[1]


def test_it_needs_ct_numbers():
    scan = ctrecon.simulate(TRUTH, views=8, **ARRAY)
    other = replace(scan, sinograms=Stack.of(scan.sinograms[:]), units="attenuation")
    with pytest.raises(InputError, match="needs a scan in HU"):
        ctrecon.reconstruct(other, check=True)
