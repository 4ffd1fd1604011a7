"""ASTRA's cones. It projects them on CUDA alone, so elsewhere only what it is told is checked."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from ctrecon import InputError, VolumeGrid, radon
from ctrecon.grids import Region
from tests import solids
from tests.operators.test_cone import FLAT, SPARSE, SPHERES, VOLUME, circle
from tests.phantoms import relative_error

astra = pytest.importorskip("astra", reason="needs the ASTRA Toolbox")
FLATS = [name for name, geometry in SPARSE.items() if geometry.fan == FLAT]
ASIDE = VolumeGrid(Region(72, 64, 1.25, 1.5, (6, -9)), 48, 1.75, 4.0)


def told(volume, geometry):
    from ctrecon.operators.astra_cone import geometries

    return geometries(volume, geometry)


def test_a_circle_is_astras_own_but_for_the_way_of_y():
    geometry, pixel = circle(7), VOLUME.plane.pixel_size_mm
    own = astra.create_proj_geom("cone", 2.0, 2.2, 70, 90, np.array(geometry.angles_rad), 300, 150)
    wanted = astra.geom_2vec(own)["Vectors"] * np.tile([1, -1, 1], 4)
    assert told(VOLUME, geometry)[0]["Vectors"] * pixel == pytest.approx(wanted)


@pytest.mark.parametrize("name", FLATS)
def test_astras_rays_through_astras_voxels_give_our_views(name):
    rays, volume = told(ASIDE, SPARSE[name])
    window = np.array([[volume["option"][f"Window{e}{a}"] for a in "XYZ"] for e in ("Min", "Max")])
    counts = [volume[f"Grid{axis}Count"] for axis in ("Col", "Row", "Slice")]
    x, y, z = (
        low + (np.arange(count) + 0.5) * (high - low) / count
        for low, high, count in zip(*window, counts, strict=True)
    )
    # A Gaussian's line integral depends only on how far the line passes from its middle.
    middle, sigma = np.array([7, -5, 3]), 5
    offsets = np.stack(np.broadcast_arrays(x, y[:, None], z[:, None, None]), -1) - middle
    blob = np.exp(-(offsets**2).sum(-1) / (2 * sigma**2))
    source, detector, u, v = np.split(rays["Vectors"][:, None], 4, axis=-1)
    row, column = (np.arange(n) - (n - 1) / 2 for n in astra.geom_size(rays)[::2])
    way = detector + column[:, None] * u + row[:, None, None, None] * v - source
    miss = np.linalg.norm(np.cross(middle - source, way), axis=-1) / np.linalg.norm(way, axis=-1)
    wanted = np.exp(-(miss**2) / (2 * sigma**2)) * sigma * (2 * np.pi) ** 0.5
    found = radon(ASIDE, SPARSE[name])(blob.astype(np.float32)) / ASIDE.plane.pixel_size_mm
    assert relative_error(found, wanted) < 0.015


@pytest.mark.parametrize(
    ("name", "device", "words"), [("flat", "cpu", "without CUDA"), ("curved", "cuda", "curved")]
)
def test_what_astra_cannot_do_is_refused(name, device, words):
    with pytest.raises(InputError, match=words):
        radon(VOLUME, SPARSE[name], backend="astra", device=device)


def test_rows_that_skip_slices_are_warned_of(monkeypatch, caplog):
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    assert radon(VOLUME, circle(7), backend="astra", device="cuda").backend == "astra"
    assert not caplog.messages
    radon(replace(VOLUME, slice_spacing_mm=1), circle(7), backend="astra", device="cuda")
    assert "less accurate" in caplog.text


@pytest.mark.cuda
@pytest.mark.parametrize("name", FLATS)
def test_astra_agrees_with_our_cone_on_cuda(name):
    geometry, x = SPARSE[name], torch.from_numpy(solids.draw(SPHERES, VOLUME))
    used = np.arange(geometry.cone.rows)[:, None] > 3
    ours = radon(ASIDE, geometry, used=used)
    theirs = radon(ASIDE, geometry, backend="astra", device="cuda", used=used)
    y = ours(x)
    assert relative_error(theirs(x.cuda()).cpu(), y) < 0.02
    assert relative_error(theirs.T(y.cuda()).cpu(), ours.T(y)) < 0.15
