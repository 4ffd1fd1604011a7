"""A targeted field is the same region of a whole image with its pixels."""

import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from tests.dicom_builders import read_with_itk, validator_errors

# The field's middle is 6 mm right of and 4.5 mm above the axis, so these are its 0.75 mm pixels.
FIELD, WITHIN = {"fov_mm": 18, "center_mm": (6, 4.5), "size": 24}, np.s_[:, 14:38, 28:52]


@pytest.mark.parametrize("method", ["fbp", "art", "mcg"])
@pytest.mark.parametrize("geometry", ["parallel", "fan", "cone", "helical"])
def test_a_field_is_that_part_of_the_whole(body, geometry, method):
    rows = {"detector_rows": 2} if geometry == "helical" else {}
    scan = ctrecon.simulate(body, views=48, geometry=geometry, slices="3:5", **rows)
    options = {"method": method, "preset": "fast"}
    whole = np.asarray(ctrecon.reconstruct(scan, size=64, **options))[WITHIN]
    field = np.asarray(ctrecon.reconstruct(scan, **FIELD, **options))
    assert (
        np.sqrt(np.mean((field - whole) ** 2)) < (0.001 if method == "fbp" else 0.2) * whole.std()
    )
    assert abs((field - whole).mean()) < 10


def test_a_field_lies_in_its_place_in_the_patient(body, tmp_path, run):
    words = "reconstruct", body, "--views", 8, "--method", "fbp"
    run(*words, "--fov", 18, "--center", "6,4.5", "--size", 24, "--out", tmp_path / "field")
    run(*words, "--size", 64, "--out", tmp_path / "whole")
    field, whole = (read_with_itk(tmp_path / name)[1] for name in ("field", "whole"))
    assert field == pytest.approx(whole[WITHIN], abs=1e-3)
    assert validator_errors(tmp_path / "field") == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"center_mm": (1, 2)}, "--center does not apply without --fov"),
        ({"fov_mm": 10, "center_mm": "0,90"}, "outside the scan's 48 mm"),
        ({"fov_mm": 10, "center_mm": "3"}, "at least 2"),
    ],
)
def test_a_field_that_cannot_be_is_refused(body, options, cause):
    with pytest.raises(InputError, match=cause):
        ctrecon.reconstruct(body, views=8, **options)


def test_fbp_of_a_field_reports_no_residual_for_the_rest_of_the_patient(body, caplog):
    caplog.set_level("INFO")
    ctrecon.reconstruct(body, views=48, method="fbp", **FIELD)
    assert "residual" not in caplog.text
    ctrecon.reconstruct(body, views=48, method="fbp")
    assert "residual" in caplog.text
