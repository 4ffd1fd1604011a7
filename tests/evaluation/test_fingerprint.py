"""Which changes to code and weights make a result anew."""

import importlib
import sys
from functools import cache

import pytest
import torch

import ctrecon
from ctrecon.bundled import BUNDLED
from ctrecon.evaluation.benchmarking import fingerprint as module
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.benchmarking.own_methods import OwnFunction
from ctrecon.evaluation.benchmarking.store import Store
from ctrecon.evaluation.benchmarking.suite import Suite, load_suite
from ctrecon.priors.networks import build_network
from ctrecon.priors.prior import Card, Prior, write_prior

CPU = torch.device("cpu")


def test_a_users_file_and_the_modules_that_it_loads_count(tmp_path, monkeypatch):
    def identity(script, helper):
        (tmp_path / "script.py").write_text(f"from own_helper import GAIN\n{script}")
        (tmp_path / "own_helper.py").write_text(helper)
        importlib.invalidate_caches()
        try:
            return OwnFunction.load("script.py:run", tmp_path, {}).identity
        finally:
            del sys.modules["own_helper"]

    monkeypatch.syspath_prepend(tmp_path)
    script = "def run(y, operator, prior): return GAIN * y"
    first = identity(script, "GAIN = 2")
    assert first == identity(script, "GAIN = 2")
    assert first not in (identity(script, "GAIN = 30"), identity(script + " + 1", "GAIN = 2"))


def tiny_prior(seed=0, hu_range=(-1000, 1000), **more):
    shape = {"kind": "ncsnpp", "width": 8, "multipliers": [1], "blocks": 1}
    card = Card(network=shape, hu_range=hu_range, sigma_range=(0.01, 8), **more)
    return build_network(shape, seed=seed), card


@pytest.fixture
def keys(tree, tmp_path, monkeypatch):
    """The names of an mcg-pc row's image and scores. The row has a prior of its own."""
    monkeypatch.setitem(BUNDLED, "slow", tmp_path / "slow.safetensors")
    write_prior(BUNDLED["slow"], *tiny_prior())
    rows = [{"label": "PC", "method": "mcg-pc", "prior": "slow"}]
    suite = Suite.parse({"title": "", "scans": {"few": {"views": 8}}, "rows": rows}, "")
    cases, bundled = load_cases(tree), ctrecon.load_prior(device="cpu")

    def of(default=bundled):
        study = CtStudy(suite, tmp_path, Store(tmp_path), default, CPU, 0, cases, None, "auto")
        return study.name(study.jobs[0]), study._scores_key(study.jobs[0])

    return of


def test_a_result_is_made_anew_when_our_code_changes(keys, tmp_path, monkeypatch):
    def with_code(text):
        (tmp_path / "solver.py").write_text(text)
        module.our_code.cache_clear()
        return keys()

    monkeypatch.setattr(module, "PACKAGE", tmp_path)
    monkeypatch.setattr(module, "our_code", cache(module.our_code.__wrapped__))
    monkeypatch.setattr("ctrecon.evaluation.benchmarking.study.our_code", module.our_code)
    assert with_code("STEPS = 1") == with_code("STEPS = 1") != with_code("STEPS = 2")


def test_a_slow_row_follows_its_own_weights_alone(keys):
    before = keys()
    assert keys(Prior(*tiny_prior(seed=5), CPU)) == before
    write_prior(BUNDLED["slow"], *tiny_prior(credit="Reworded"))
    assert keys() == before
    for changed in (tiny_prior(seed=1), tiny_prior(hu_range=(-1000, 2000))):
        write_prior(BUNDLED["slow"], *changed)
        assert keys()[0] != before[0]


def test_the_paper_suite_can_reuse_its_samplers():
    paper, samplers = load_suite("paper"), load_suite("paper-samplers")
    assert samplers.scans == paper.scans
    assert samplers.rows == paper.narrowed(["score-ct", "mcg-pc"], []).rows
    assert all(row.prior for row in samplers.rows)
