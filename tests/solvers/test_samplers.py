import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import Denoiser, ImageGrid, Operator, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.priors.denoiser import Wrapped
from ctrecon.priors.networks import build_network
from ctrecon.priors.prior import Card, Prior
from ctrecon.solvers.diffusion import denoise_with_pullback, langevin_corrector, misfit_gradient
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import METHODS, Method, Solver
from ctrecon.support.tables import Table
from tests.phantoms import ELLIPSES, draw, relative_error

UNTRAINED = [name for name in METHODS if not Solver.choose(name).supervised]
METHODS_AND_VARIANCES = [(name, None) for name in UNTRAINED] + [
    (name, 0.1) for name in UNTRAINED if name != "ddrm"
]
SIZE = 8
GRID = ImageGrid(SIZE, SIZE, 1, 1)
OPERATOR = radon(GRID, covering_geometry(GRID, (0.3, 1.7)))


class Gaussian(Denoiser):
    """The exact denoiser of a smooth Gaussian field."""

    sigma_max = 2.0

    def __init__(self):
        points = torch.cartesian_prod(*[torch.arange(SIZE).double()] * 2)
        self.mean = 1.0
        self.covariance = 0.15**2 * torch.exp(-(torch.cdist(points, points) ** 2) / 12)
        self.covariance += 0.005**2 * torch.eye(SIZE**2)

    def __call__(self, x, sigma):
        gain = torch.linalg.solve(self.covariance + sigma**2 * torch.eye(SIZE**2), self.covariance)
        return self.mean + ((x - self.mean).flatten(1) @ gain).view(x.shape)

    def posterior(self, variance):
        """Data from one draw, and the mean and deviation of the image given them."""
        random = torch.Generator().manual_seed(1)
        matrix = OPERATOR(torch.eye(SIZE**2).double().view(-1, SIZE, SIZE)).flatten(1).T
        z = torch.randn(SIZE**2 + len(matrix), generator=random).double()
        offset = matrix @ torch.linalg.cholesky(self.covariance) @ z[: SIZE**2]
        offset += variance**0.5 * z[SIZE**2 :]
        data = matrix @ self.covariance @ matrix.T + (variance + 1e-12) * torch.eye(len(matrix))
        gain = torch.linalg.solve(data, matrix @ self.covariance).T
        deviation = (self.covariance - gain @ matrix @ self.covariance).diagonal().mean().sqrt()
        y = (offset + self.mean * matrix.sum(dim=1)).view(OPERATOR.measurement_shape)
        return y, (self.mean + gain @ offset).view(SIZE, SIZE), float(deviation)


def distance_to_posterior_mean(method, settings, variance=0.0, preset="default"):
    """Of the samples' mean, and of one sample from that mean; both in posterior deviations."""
    prior = Gaussian()
    y, mean, deviation = prior.posterior(variance)
    samples = ctrecon.solve(
        y.expand(32, -1, -1),
        OPERATOR,
        variance=variance or None,
        method=method,
        preset=preset,
        settings=settings,
        prior=prior,
    )
    bias, spread = (samples.mean(dim=0) - mean).square().mean(), samples.var(dim=0).mean()
    return float(bias.sqrt()) / deviation, float(spread.sqrt()) / deviation


def test_a_solver_that_ignores_the_prior_misses_the_posterior_mean():
    # The samplers are approximate, so this is the distance that their bounds must be read against.
    assert distance_to_posterior_mean("art", {})[0] > 1.2


@pytest.mark.parametrize(("variance", "bound"), [(0.0, 0.45), (0.1**2, 0.33)])
def test_mcg_comes_near_the_gaussian_posterior_mean(variance, bound):
    assert distance_to_posterior_mean("mcg", {}, variance)[0] < bound


@pytest.mark.parametrize("gradient", ["carried", "backward"])
def test_either_gradient_brings_mcg_nearer(gradient):
    without, with_gradient = (
        distance_to_posterior_mean("mcg", {"gradient": gradient, "gradient_weight": weight})[0]
        for weight in (0, 1)
    )
    assert with_gradient < 0.85 * without


class Skewed(Wrapped):
    """As good a denoiser at `point`, whose Jacobian there is further from symmetric."""

    def __init__(self, prior, point):
        super().__init__(prior)
        self.point = point

    def __call__(self, x, sigma):
        change = x - self.point
        return self.prior(x, sigma) + 0.15 * (change.roll(1, -1) - change.roll(-1, -1))


# The bounds are a tenth above what was measured. Training through the solver does not keep the
# Jacobian symmetric: at sigma 0.2 its asymmetry is 0.45, where a plain denoiser's was 0.29.
@pytest.mark.parametrize(
    ("sigma", "curvature", "asymmetry", "both"),
    [(0.02, 0.053, 0.225, 0.23), (0.2, 0.161, 0.49, 0.5)],
)
def test_a_carried_change_acts_on_the_bundled_prior_as_its_gradient_does(
    sigma, curvature, asymmetry, both, monkeypatch
):
    """D(x + v) - D(x) is J v but for D's curvature, and J v is J^T v but for J's asymmetry."""
    monkeypatch.setattr(Prior, "allows_bf16", False)  # its rounding would swamp a small difference
    grid = ImageGrid(64, 64, 1.25, 1.25)
    operator = radon(grid, covering_geometry(grid, even_angles_rad(12)))
    truth = torch.from_numpy(draw(ELLIPSES, grid))[None] / 2
    bundled, problem = ctrecon.load_prior(device="cpu"), Problem(operator(truth), operator)
    x = truth + sigma * Noise(0, 0, [0]).like(truth)
    v = problem.correction(problem.residual(bundled(x, sigma)), sigma, 3)

    def errors(prior, v):
        denoised, pullback = denoise_with_pullback(prior, x, sigma)
        carried, gradient = prior(x + v, sigma) - denoised, pullback(v)
        linear = (prior(x + v / 20, sigma) - prior(x - v / 20, sigma)) * 10
        pairs = (carried, linear), (linear, gradient), (carried, gradient), (v, gradient)
        return np.array([relative_error(*pair) for pair in pairs])

    *found, without_the_prior = errors(bundled, v)
    assert (np.array(found) < [curvature, asymmetry, both]).all(), found
    assert without_the_prior > 1.7 * both
    # Curvature is of second order, so its share falls with the change.
    assert errors(bundled, v / 4)[0] < 0.3 * found[0]
    assert errors(bundled, 2 * v)[0] > curvature
    assert (errors(Skewed(bundled, x), v)[1:3] > [asymmetry, both]).all()


@pytest.mark.parametrize("consistency", ["paper", "released"])
def test_mcg_pc_samples_near_the_gaussian_posterior(consistency):
    settings = {"steps": 300, "consistency": consistency, "alpha": 0.01}
    bias, spread = distance_to_posterior_mean("mcg-pc", settings, preset="paper")
    assert bias < 0.9
    assert 0.6 < spread < 1.6


@pytest.mark.parametrize(
    ("method", "settings"),
    [("score-ct", {"steps": 300}), ("dds", {}), ("dds", {"eta": 0.85, "preconditioned": False})],
)
def test_the_diffusion_baselines_come_near_the_gaussian_posterior_mean(method, settings):
    assert distance_to_posterior_mean(method, settings)[0] < 0.9


class Credulous(Denoiser):
    """Like a small network, it takes noise beyond the level that it is told for anatomy."""

    def __call__(self, x, sigma):
        surplus = (x.std() / sigma).clamp(min=1)
        return x * (1 - surplus**-3)


def test_the_fixed_corrector_step_does_not_run_away():
    def noise_after(rule):
        noise, x = Noise(0, 0, [0]), torch.zeros(1, 64, 64)
        x, problem = 0.13 * noise.like(x), Problem(OPERATOR(x[:, :SIZE, :SIZE]), OPERATOR)
        for _ in range(30):
            x = langevin_corrector(problem, x, Credulous()(x, 0.1), 0.1, noise.like(x), 0.246, rule)
        return float(x.std())

    assert noise_after("adaptive") > 10
    assert noise_after("fixed") < 0.3


class Curved(Denoiser):
    """Neither linear nor symmetric, so that J and its transpose differ."""

    def __call__(self, x, sigma):
        return torch.tanh(x) * x.roll(1, dims=-1) + sigma * x.roll(2, dims=-2)


def slope(function, x, direction, step=1e-5):
    return float(function(x + step * direction) - function(x - step * direction)) / (2 * step)


def test_the_gradients_match_finite_differences():
    random = torch.Generator().manual_seed(0)
    x, truth, direction = torch.rand(3, 1, 1, SIZE, SIZE, generator=random).double()
    prior, problem = Curved(), Problem(OPERATOR(truth), OPERATOR)

    def paper_misfit(x):
        return OPERATOR.approximate_inverse(problem.residual(prior(x, 0.3))).norm()

    start = x.clone().requires_grad_()
    gradient = misfit_gradient(problem, prior(start, 0.3), start)
    assert float((gradient * direction).sum()) == pytest.approx(slope(paper_misfit, x, direction))

    def pseudo_inverse_residual(x):
        return problem.correction(problem.residual(prior(x, 0.3)), 1, 100)

    descent = denoise_with_pullback(prior, x, 0.3)[1](pseudo_inverse_residual(x))
    wanted = slope(lambda x: pseudo_inverse_residual(x).square().sum() / 2, x, direction)
    assert -float((descent * direction).sum()) == pytest.approx(wanted, rel=1e-4)


def test_a_released_sweep_is_the_authors():
    """Predictor, corrector, then 0.1 of the gradient through the corrector's own network pass."""
    prior, sigma, next_sigma = Curved(), 0.5, 0.4
    problem = Problem(OPERATOR(torch.ones(1, 1, SIZE, SIZE).double()), OPERATOR)
    noise = Noise(0, 0, [0])
    x, z_predictor, z_corrector = (noise.like(problem.zeros()) for _ in range(3))
    x, drop = sigma * x, sigma**2 - next_sigma**2
    u = (x + drop * (prior(x, sigma) - x) / sigma**2 + drop**0.5 * z_predictor).requires_grad_()
    score = (prior(u, sigma) - u) / sigma**2
    step = 2 * (0.16 * z_corrector.norm() / score.norm()) ** 2
    v = (u + step * score + (2 * step).sqrt() * z_corrector).detach()
    misfit = OPERATOR.approximate_inverse(problem.residual(u + sigma**2 * score)).norm()
    g = 0.1 * torch.autograd.grad(misfit, u)[0]
    g = g - problem.correction(OPERATOR(g), 1, 6)
    wanted = v + OPERATOR.T(problem.residual(v)) / OPERATOR.T(OPERATOR(torch.ones_like(v))) - g

    shown = []

    class Watched(Curved):
        def __call__(self, x, sigma):
            shown.append(x)
            return super().__call__(x, sigma)

    settings = {"steps": 1, "sigma_max": sigma, "sigma_min": next_sigma, "consistency": "released"}
    Solver.choose("mcg-pc", "paper", settings)(problem, Watched(), Noise(0, 0, [0]))
    assert relative_error(shown[-1], wanted) < 1e-9


class Halving(Operator):
    image_shape, measurement_shape = (32, 32), (16, 16)

    def forward(self, x):
        return torch.nn.functional.avg_pool2d(x, 2)

    def adjoint(self, y):
        return y.repeat_interleave(2, dim=1).repeat_interleave(2, dim=2) / 4


def test_a_users_own_operator_works_with_the_bundled_prior():
    truth, operator = (
        torch.from_numpy(draw(ELLIPSES, ImageGrid(32, 32, 2.5, 2.5)))[None] / 2,
        Halving(),
    )
    found = ctrecon.solve(operator(truth), operator)
    blocky = 4 * operator.T(operator(truth))
    assert relative_error(found, truth) < 0.7 * relative_error(blocky, truth)


@pytest.mark.parametrize("method", ["mcg", "mcg-pc", "score-ct", "dds", "art", "fista-tv"])
@pytest.mark.parametrize("variance", [None, 0.01])
@pytest.mark.astra
def test_solvers_tolerate_an_unmatched_back_projector(method, variance):
    from ctrecon.operators.astra import AstraRadon

    grid = ImageGrid(40, 40, 2, 2)
    geometry = covering_geometry(grid, even_angles_rad(12))
    truth = torch.from_numpy(draw(ELLIPSES, grid))[None] / 2
    matched, unmatched = (
        AstraRadon(grid, geometry, ("linear", back)) for back in ("linear", "line")
    )
    probe = torch.randn(geometry.shape, generator=torch.Generator().manual_seed(0))
    assert relative_error(unmatched.T(probe), matched.T(probe)) > 0.15
    options = {"method": method, "variance": variance, "settings": {"steps": 30}}
    options["preset"] = "paper" if method in ("mcg-pc", "score-ct") else "default"
    errors = [
        relative_error(ctrecon.solve(matched(truth), operator, **options), truth)
        for operator in (matched, unmatched)
    ]
    # Exact data ask mcg-pc to meet the unmatched rays in full, which costs it a factor of 1.52.
    assert errors[1] < (1.7 if (method, variance) == ("mcg-pc", None) else 1.5) * errors[0]


def short_run(method, operator, device, variance):
    card = Card(network={"widths": [8], "blocks": 1}, hu_range=(-1000, 1000), sigma_range=(0.01, 1))
    prior = Prior(build_network(card.network), card, device)
    y = torch.ones(1, 2, *operator.measurement_shape, device=device)
    problem = Problem(y, operator, variance and variance * y, torch.ones(1, device=device))
    solver = Solver.choose(method, settings={} if method == "fbp" else {"steps": 2})
    return solver(problem, prior, Noise(0, 0, [0, 1]))


@pytest.mark.cuda
@pytest.mark.parametrize("backend", ["torch", pytest.param("astra", marks=pytest.mark.astra)])
@pytest.mark.parametrize(("method", "variance"), METHODS_AND_VARIANCES)
def test_every_solver_runs_on_cuda(method, variance, backend):
    operator = radon(GRID, OPERATOR.geometry, backend=backend, device="cuda")
    found = short_run(method, operator, torch.device("cuda", 0), variance)
    assert found.is_cuda
    assert found.isfinite().all()


@pytest.mark.parametrize(("method", "steps"), [("mcg-pc", 250), ("score-ct", 400)])
def test_the_papers_samplers_are_tuned_for_ct_unless_its_own_settings_are_asked_for(method, steps):
    def chosen(preset, is_ct=True):
        return Solver.choose(method, preset, is_ct=is_ct).settings

    assert (chosen("default").steps, chosen("default").sigma_max < 1) == (steps, True)
    assert (chosen("paper").steps, chosen("paper").sigma_max) == (2000, None)
    assert chosen("default", is_ct=False) == chosen("paper")
    with pytest.raises(ctrecon.InputError, match="mcg-pc"):
        Solver.choose("mcg", "paper")


@pytest.mark.parametrize("operator", [OPERATOR, Halving()], ids=["radon", "own"])
def test_a_method_sees_stacks_of_slices_and_the_user_their_own_shapes(operator, monkeypatch):
    def method(problem, prior, settings, noise):
        x = problem.zeros()
        assert x.shape == (3, 1, *operator.image_shape)
        return prior(x, 0.1)

    class Own(Denoiser):
        def __call__(self, x, sigma):
            assert x.shape == (3, *operator.image_shape)
            return x + 1

    monkeypatch.setitem(METHODS, "new", Method(method, Table, uses_prior=True))
    y = torch.zeros(3, *operator.measurement_shape)
    found = ctrecon.solve(y, operator, method="new", prior=Own())
    assert torch.equal(found, torch.ones(3, *operator.image_shape))


def test_noise_belongs_to_the_slice():
    x = torch.zeros(3, 64, 64)
    together = Noise(0, 0, [5, -5, 6]).like(x)
    assert torch.equal(together[1:2], Noise(0, 0, [-5]).like(x[:1]))
    others = [Noise(seed, run, [5]).like(x[:1]) for seed, run in [(1, 0), (0, 1)]]
    assert np.cov(torch.cat([together, *others]).flatten(1)) == pytest.approx(np.eye(5), abs=0.08)
