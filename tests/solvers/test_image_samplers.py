"""The samplers against priors whose scores are exact."""

import math
from pathlib import Path

import pytest
import torch

import ctrecon
from ctrecon import Colorization, Denoiser, Inpainting, InputError
from ctrecon.priors.tiles import Tiled
from ctrecon.priors.turned import Turned
from ctrecon.solvers import table as methods
from ctrecon.solvers.diffusion import denoise_with_pullback, misfit_gradient
from ctrecon.solvers.problem import Problem
from ctrecon.workflows.sample import draw

SAMPLERS = [name for name, method in methods.METHODS.items() if method.uses_prior]


class Mixture(Denoiser):
    """Each pixel is drawn on its own from two Gaussians."""

    sigma_max = 20.0
    weights, means, deviation = torch.tensor([0.3, 0.7]), torch.tensor([0.2, 0.7]), 0.06

    def __call__(self, x, sigma):
        variance, offsets = self.deviation**2 + sigma**2, x[..., None] - self.means
        chances = (self.weights.log() - offsets**2 / (2 * variance)).softmax(dim=-1)
        return (chances * (self.means + self.deviation**2 / variance * offsets)).sum(dim=-1)


@pytest.mark.parametrize("sde", ["vp", "ve"])
def test_unconditional_samples_have_the_mixtures_moments(sde):
    x = draw(Mixture(), torch.zeros(1, 1, 96, 96), sde, steps=1000).flatten()
    assert float(x.mean()) == pytest.approx(0.55, abs=0.008)
    assert float(x.std()) == pytest.approx(math.sqrt(0.06**2 + 0.21 * 0.5**2), rel=0.02)
    low, high = x[x < 0.45], x[x >= 0.45]
    assert len(low) / len(x) == pytest.approx(0.3, abs=0.015)
    assert [float(low.std()), float(high.std())] == pytest.approx([0.06, 0.06], rel=0.06)


class Plane(Denoiser):
    """A Gaussian on an affine subspace of five dimensions."""

    def __init__(self):
        random = torch.Generator().manual_seed(0)
        self.basis = torch.linalg.qr(torch.randn(3 * 8 * 8, 5, generator=random).double()).Q
        self.variances = torch.linspace(0.5, 2, 5).double()

    def __call__(self, x, sigma):
        along = (x.flatten(1) - 0.5) @ self.basis * self.variances / (self.variances + sigma**2)
        return 0.5 + (along @ self.basis.T).view(x.shape)

    def share_off(self, step):
        flat = step.flatten(1)
        return float((flat - flat @ self.basis @ self.basis.T).norm() / flat.norm())

    def point(self):
        return 0.5 + (self.basis @ self.variances.sqrt()).view(1, 3, 8, 8)


OPERATORS = [Inpainting(torch.arange(64).view(8, 8) % 3 > 0), Colorization(8, 8)]
operators = pytest.mark.parametrize("operator", OPERATORS, ids=["inpainting", "colorization"])


@operators
def test_the_gradient_is_tangent_to_a_linear_manifold_and_the_projection_is_not(operator):
    prior, random = Plane(), torch.Generator().manual_seed(1)
    x, truth = torch.randn(2, 1, 1, 3, 8, 8, generator=random).double()
    problem = Problem(operator(truth), operator)
    start = x.clone().requires_grad_()
    assert prior.share_off(misfit_gradient(problem, prior(start, 0.5), start)) < 1e-12
    denoised, pullback = denoise_with_pullback(prior, x, 0.5)
    wanted = problem.correction(problem.residual(denoised), 1, 1)
    assert prior.share_off(pullback(wanted)) < 1e-12
    assert prior.share_off(wanted) > 0.9


@operators
@pytest.mark.parametrize("method", SAMPLERS)
def test_every_sampler_recovers_a_point_that_the_data_decide(method, operator):
    prior, settings = Plane(), {"steps": 200} | ({"repeats": 2} if method == "repaint" else {})
    settings |= {"alpha": 0.1} if method == "dps" else {}
    y = operator(prior.point())
    x = ctrecon.solve(y, operator, method=method, settings=settings, prior=prior)
    if method != "dps":
        torch.testing.assert_close(operator(x), y, atol=1e-12, rtol=0)
    unknown = operator.T(y - operator(torch.full_like(x, 0.5))) + 0.5 - prior.point()
    assert (x - prior.point()).norm() < 0.2 * unknown.norm()


def test_no_diffusion_solver_names_a_kind_of_operator():
    functions = {methods.METHODS[name].function for name in SAMPLERS} | {misfit_gradient}
    for function in functions:
        source = Path(function.__code__.co_filename).read_text(encoding="utf-8")
        assert not any(w in source for w in ("isinstance", "Radon", "Inpainting", "Colorization"))


def test_ddrm_refuses_noisy_data():
    with pytest.raises(InputError, match="exact data"):
        ctrecon.solve(torch.zeros(1, 1, 8, 8), OPERATORS[1], method="ddrm", variance=0.1)


def test_tiles_change_neither_a_pixelwise_denoiser_nor_its_gradient():
    x, vector = torch.rand(2, 1, 3, 37, 70)
    whole, tiled = (denoise_with_pullback(p, x, 0.2) for p in (Mixture(), Tiled(Mixture(), 16)))
    torch.testing.assert_close((tiled[0], tiled[1](vector)), (whole[0], whole[1](vector)))


@pytest.mark.parametrize(
    ("known", "channels", "shown"), [(1, 1, 1), (2, 1, 18), (8, 1, 72), (8, 3, 72)]
)
def test_turning_shows_each_orientation_and_shift_and_undoes_both(known, channels, shown):
    seen = set()

    class Watching(Denoiser):
        orientations = known

        def __call__(self, x, sigma):
            seen.add(tuple(x.flatten().tolist()))
            return x**2

    x, turned = torch.arange(110.0 * channels).view(1, channels, 10, 11), Turned(Watching())
    for _ in range(80):
        denoised, pullback = denoise_with_pullback(turned, x, 0.2)
        assert torch.equal(denoised, x**2)
        assert torch.equal(pullback(x), 2 * x**2)
    assert len(seen) == shown


def test_a_shift_makes_no_edge_between_unlike_borders():
    class SteepestEdge(Denoiser):
        orientations = 8

        def __call__(self, x, sigma):
            return torch.diff(x).abs().max().expand_as(x)

    ramp, turned = torch.arange(20.0).expand(1, 3, 20, 20), Turned(SteepestEdge())
    assert max(turned(ramp, 0.1).max() for _ in range(9)) == 1


def test_patients_stay_upright_and_photographs_do_not():
    assert Tiled(ctrecon.load_prior("bundled-colour"), 16).orientations == 8
    assert ctrecon.load_prior().orientations == 2
