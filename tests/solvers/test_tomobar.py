"""The adapter, against the real ToMoBAR. CCPi has no wheel, so scikit-image's TV stands in."""

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import ctrecon
from ctrecon import ImageGrid, InputError, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from tests.phantoms import ELLIPSES, draw, relative_error

pytestmark = pytest.mark.astra
regularisers = pytest.importorskip("tomobar.regularisers")

GRID = ImageGrid(40, 40, 2, 2)
OPERATOR = radon(GRID, covering_geometry(GRID, even_angles_rad(9)))
# The offset fills the corners, which ToMoBAR would mask by default.
TRUTH = torch.from_numpy(draw(ELLIPSES, GRID))[None] / 2 + 0.2


def fgp_tv(image, strength, steps, _tolerance, _anisotropic, nonnegative, *, device, infovector):
    assert (image.dtype, device, steps, nonnegative) == (np.float32, "cpu", 20, 1)
    return denoise_tv_chambolle(image, weight=strength, eps=1e-6, max_num_iter=50).clip(min=0)


def solve(engine, operator=OPERATOR):
    settings = {"engine": engine, "steps": 80, "strength": 1e-3}
    return ctrecon.solve(operator(TRUTH), operator, method="fista-tv", settings=settings)


def test_tomobars_fista_agrees_with_ours(monkeypatch):
    monkeypatch.setattr(regularisers, "FGP_TV", fgp_tv, raising=False)
    assert relative_error(solve("tomobar"), solve("torch")) < 0.01


def test_without_ccpi_it_says_how_to_get_it(monkeypatch):
    monkeypatch.delattr(regularisers, "FGP_TV", raising=False)
    with pytest.raises(InputError, match="CCPi regulariser; build it"):
        solve("tomobar")


def test_a_fan_is_refused():
    fan = covering_geometry(GRID, even_angles_rad(9), ctrecon.FanBeam(500, 500))
    with pytest.raises(InputError, match="parallel beam"):
        solve("tomobar", radon(GRID, fan))
