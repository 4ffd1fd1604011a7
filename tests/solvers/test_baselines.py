import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import ctrecon
from ctrecon import ImageGrid, Operator, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from tests.phantoms import ELLIPSES, draw, relative_error

GRID = ImageGrid(40, 40, 2, 2)


def test_art_equals_astras_sirt():
    astra = pytest.importorskip("astra")
    geometry = covering_geometry(GRID, even_angles_rad(9))
    operator = radon(GRID, geometry)
    y = operator(torch.from_numpy(draw(ELLIPSES, GRID))[None])
    rays = astra.create_proj_geom("parallel", 1, geometry.detectors, np.array(geometry.angles_rad))
    theirs = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(40, 40)))
    wanted = theirs.reconstruct("SIRT", y[0].numpy() / 2, 20)
    found = ctrecon.solve(y, operator, method="art", settings={"steps": 20, "nonnegative": False})
    assert relative_error(found[0], wanted) < 1e-3


class Identity(Operator):
    image_shape = measurement_shape = GRID.shape
    forward = adjoint = staticmethod(torch.clone)


def test_fista_tv_of_the_identity_equals_scikit_images_denoiser():
    noisy = draw(ELLIPSES, GRID) + 1 + np.random.default_rng(0).normal(0, 0.1, GRID.shape)
    wanted = denoise_tv_chambolle(noisy, weight=0.1, eps=1e-9, max_num_iter=3000)
    y = torch.from_numpy(noisy)[None]
    found = ctrecon.solve(y, Identity(), method="fista-tv", settings={"strength": 0.1 / 1.02})
    assert relative_error(found[0] - y[0], wanted - noisy) < 0.02
