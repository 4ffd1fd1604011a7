"""Which changes to code and weights make a result anew."""

import importlib
import sys
from pathlib import Path

import pytest
import torch

import ctrecon
from ctrecon.bundled import BUNDLED
from ctrecon.evaluation.benchmarking import fingerprint as module
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.benchmarking.fingerprint import fingerprint
from ctrecon.evaluation.benchmarking.store import Store
from ctrecon.evaluation.benchmarking.suite import Suite, load_suite
from ctrecon.evaluation.metrics import score
from ctrecon.operators.joseph import SparseRadon
from ctrecon.priors.ncsnpp import NCSNpp
from ctrecon.priors.networks import build_network
from ctrecon.priors.prior import Card, Prior, write_prior
from ctrecon.priors.unet import UNet
from ctrecon.simulation.projection import simulate_scan
from ctrecon.solvers.diffusion import langevin_corrector
from ctrecon.solvers.supervised.cgan import Cgan
from ctrecon.solvers.table import METHODS, Solver
from ctrecon.volumes.solving import TileSolver

CPU = torch.device("cpu")
HELPER = '''
GAIN = 2
def scaled(x):
    """Twice."""
    if x is None:
        raise ValueError("no x")
    return GAIN * x
def unused(): return 1
'''
SCRIPT = "from own_helper import scaled\ndef run(x): return scaled(x)"


@pytest.fixture
def hashed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def of(script=SCRIPT, **modules):
        for name, text in {"script": script, "own_helper": HELPER, **modules}.items():
            (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        return fingerprint(tmp_path / "script.py")

    yield of
    sys.modules.pop("own_helper", None)


@pytest.mark.parametrize(
    "script",
    [
        SCRIPT,
        "import own_helper as h\ndef run(x): return h.scaled(x)",
        "from own_helper import *\ndef run(x): return scaled(x)",
        "def run(x):\n    from own_helper import scaled as s\n    return s(x)",
    ],
)
def test_every_kind_of_import_is_followed(hashed, script):
    assert hashed(script) != hashed(script, own_helper=HELPER.replace("= 2", "= 3"))


def test_what_runs_on_import_counts(hashed):
    assert hashed() != hashed(own_helper=HELPER + "GAIN += 1")


def test_wording_unused_code_and_a_move_do_not_count(hashed):
    reworded = HELPER.replace("Twice", "Double").replace("no x", "give x") + "# A comment"
    moved = hashed(SCRIPT.replace("own_helper", "own_other"), own_other=HELPER)
    assert hashed(own_helper=reworded.replace("return 1", "return 5")) == moved == hashed()


def test_a_loaded_module_counts_as_it_runs_until_it_is_reloaded(hashed):
    hashed()
    loaded = importlib.import_module("own_helper")
    before, edited = hashed(), HELPER.replace("= 2", "= 30")
    assert hashed(own_helper=edited) == before
    importlib.reload(loaded)
    assert hashed(own_helper=edited) != before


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


def edit(monkeypatch, definition):
    """As if a new process found this function or class changed."""
    home = sys.modules[definition.__module__]
    source = Path(home.__file__).read_text(encoding="utf-8")
    source += f"\n{definition.__name__} = changed({definition.__name__})\n"
    monkeypatch.setitem(module._sources, home.__name__, (home.__spec__, source.encode()))


def test_a_slow_row_follows_the_code_that_it_runs(keys, monkeypatch):
    before = keys()
    used = langevin_corrector, SparseRadon, simulate_scan, NCSNpp, Prior, Solver, TileSolver
    for definition in (METHODS["mcg-pc"].function, ctrecon.ImageGrid, ctrecon.Series, *used):
        with monkeypatch.context() as patch:
            edit(patch, definition)
            assert keys()[0] != before[0], definition
    others = [METHODS[name].function for name in ("mcg", "score-ct", "fista-tv")]
    for definition in (*others, METHODS["mcg"].settings, UNet, Cgan, Suite):
        edit(monkeypatch, definition)
    assert keys() == before
    edit(monkeypatch, score)
    assert [now == then for now, then in zip(keys(), before, strict=True)] == [True, False]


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
