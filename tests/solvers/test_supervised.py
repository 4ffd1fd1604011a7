from pathlib import Path

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import InputError
from ctrecon.solvers.supervised.views import flip_ends, interpolated, measured, pasted, unit_scan
from tests.phantoms import disc, sinogram

WEIGHTS = Path(__file__).parents[2] / "benchmarks" / "weights"


def exact(angles_deg):
    geometry = unit_scan(32, 1)[1]
    turned = ctrecon.ScanGeometry(np.radians(angles_deg), geometry.detectors, 1 / 32)
    return torch.from_numpy(sinogram(disc(0.2, 0.15, -0.1), turned))


def test_flipped_ends_are_the_views_beyond_the_half_turn():
    found = flip_ends(exact(np.arange(180)), 6)
    torch.testing.assert_close(found, exact(np.arange(-6, 186)), atol=1e-4, rtol=0)


def test_interpolation_is_numpys_and_wraps_around():
    known = exact(np.arange(0, 181, 10)).numpy()
    wanted = np.array([np.interp(np.arange(180), np.arange(0, 181, 10), ray) for ray in known.T]).T
    assert interpolated(torch.from_numpy(known[:-1])).numpy() == pytest.approx(wanted, abs=1e-4)


def test_measured_views_are_pasted_in_their_places():
    sparse = exact(np.arange(0, 180, 6))
    dense = pasted(sparse, torch.full((180, sparse.shape[1]), -1.0))
    assert torch.equal(measured(dense, 30), sparse)
    assert int((dense[:, 0] == -1).sum()) == 150


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("method", ["cgan", "sin-4c-prn"])
def test_without_fitting_weights_it_names_the_training_command(run, body, method, weights):
    out, given = body.parent / "out.npy", ["--weights", weights] if weights else []
    code, _, error = run(
        "reconstruct", body, "--views=20", "--method", method, "--out", out, *given
    )
    assert code == 2
    assert f"ctrecon train training/{method}.toml" in error
    assert "--set network.views=20 --set network.size=32" in error
    assert not out.exists()


@pytest.mark.parametrize(
    "scan",
    [{"arc_deg": 120}, {"geometry": "fan"}, {"center_offset_mm": 1}, {"views": 17}],
    ids=str,
)
def test_another_geometry_is_refused_though_the_views_may_match(body, scan):
    with pytest.raises(InputError, match="needs a square image and a parallel scan"):
        ctrecon.reconstruct(
            body, method="cgan", weights=WEIGHTS, **{"views": 18, "size": 256} | scan
        )


def test_a_prior_and_a_baselines_weights_are_not_taken_for_each_other(body):
    with pytest.raises(InputError, match="go to --weights"):
        ctrecon.load_prior(WEIGHTS / "cgan-18.safetensors")
    with pytest.raises(InputError, match="goes to --prior"):
        ctrecon.reconstruct(body, views=18, weights=WEIGHTS)


def test_the_stored_baselines_beat_fbp_on_a_head_that_they_never_saw():
    from ctrecon.io.images.examples import head_slice

    assert sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 15e6
    scan = ctrecon.simulate(head_slice(), views=18, size=256, ideal=True)

    def psnr_db(method, **options):
        result = ctrecon.reconstruct(scan, method=method, **options)
        return ctrecon.evaluate(result.series, head_slice()).mean.psnr_db

    floor = psnr_db("fbp") + 3
    assert all(psnr_db(method, weights=WEIGHTS) > floor for method in ("cgan", "sin-4c-prn"))


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["cgan", "sin-4c-prn"])
def test_a_gpu_gives_the_cpus_image(body, method):
    options = {"views": 18, "size": 256, "slices": "0", "method": method, "weights": WEIGHTS}
    cpu, gpu = (ctrecon.reconstruct(body, device=d, **options).series for d in ("cpu", "cuda"))
    assert np.abs(gpu.images[0] - cpu.images[0]).mean() < 2
