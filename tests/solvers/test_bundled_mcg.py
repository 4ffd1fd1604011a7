"""What the samplers must deliver with the bundled priors."""

import torch

import ctrecon
from ctrecon import ImageGrid, radon
from ctrecon.bundled import BUNDLED
from ctrecon.geometry import covering_geometry, even_angles_rad
from tests.phantoms import ELLIPSES, draw, relative_error

GRID = ImageGrid(64, 64, 1.25, 1.25)
BODY = torch.from_numpy(draw(ELLIPSES, GRID))[None] * 0.53


def projector(views):
    return radon(GRID, covering_geometry(GRID, even_angles_rad(views)))


def test_the_fast_preset_does_not_keep_the_noise_of_many_views():
    def error(views, **settings):
        operator = projector(views)
        y = operator(BODY)
        y = y + 0.5 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
        x = ctrecon.solve(y, operator, variance=0.25, preset="fast", settings=settings)
        return relative_error(x, BODY)

    assert error(180) < error(15) < error(180, spread=10)


def test_the_bundled_ncsnpp_is_small_and_lets_the_papers_sampler_beat_sirt():
    prior, operator = ctrecon.load_prior("bundled-ncsnpp"), projector(8)
    assert prior.card.network["kind"] == "ncsnpp"
    assert BUNDLED["bundled-ncsnpp"].stat().st_size <= 10e6
    y, settings = operator(BODY), {"steps": 100, "sigma_max": 0.5}
    sampled = ctrecon.solve(
        y, operator, method="mcg-pc", preset="paper", prior=prior, settings=settings
    )
    plain = ctrecon.solve(y, operator, method="art")
    assert relative_error(sampled, BODY) < 0.7 * relative_error(plain, BODY)


def test_training_through_the_solver_beats_the_rule_at_equal_steps():
    operator, trained, plain = projector(8), ctrecon.load_prior(), ctrecon.load_prior()
    plain.schedules, plain.takes_hints = {}, False
    y, steps = operator(BODY), {"steps": len(trained.schedules["fast"])}
    with_training, by_rule = (
        relative_error(ctrecon.solve(y, operator, prior=prior, settings=steps), BODY)
        for prior in (trained, plain)
    )
    assert with_training < 0.9 * by_rule


def test_the_bundled_prior_is_small_and_inspect_sums_up_its_schedules():
    assert BUNDLED["bundled"].stat().st_size <= 10e6
    schedules = ctrecon.inspect("bundled").rows[0]["schedules"]
    assert list(schedules) == ["fast", "default", "best"]
    assert schedules["default"].startswith("12 steps, sigma from ")
