"""How the compiled kernels are run and kept."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch

from ctrecon import ConeBeam, FanBeam, ImageGrid, InputError, ScanGeometry, VolumeGrid, radon
from ctrecon.geometry import even_angles_rad
from ctrecon.operators.kernels import compiling, threads

GRID = ImageGrid(70, 45, 1, 1.2)
VOLUME = VolumeGrid(GRID, 11, 2)
FAN = ScanGeometry(even_angles_rad(37, 360), 50, 2.5, fan=FanBeam(150, 100))
CLIMB = np.outer(np.arange(37) / 3 - 6, [0, 0, 1])
SCANS = {
    "fan": (GRID, FAN),
    "cone": (VOLUME, replace(FAN, cone=ConeBeam(9, 3))),
    "helix": (VOLUME, replace(FAN, cone=ConeBeam(9, 3, 0, CLIMB, CLIMB))),
}


def everything(operator, x):
    y = operator(x)
    return y, operator.T(y), operator.fbp(y)


def images(operator, batch):
    return torch.rand(batch, *operator.image_shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", SCANS)
def test_no_bit_depends_on_the_threads_or_on_other_callers(name, monkeypatch):
    operator, pools = radon(*SCANS[name]), []
    x = images(operator, 3)
    wanted = everything(operator, x)
    monkeypatch.setattr(threads, "STEPS_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    monkeypatch.setattr(
        threads,
        "ThreadPoolExecutor",
        lambda count: pools.append(count) or ThreadPoolExecutor(count),
    )
    with ThreadPoolExecutor(3) as callers:
        for found in callers.map(everything, [radon(*SCANS[name])] * 3, [x] * 3):
            assert all(map(torch.equal, found, wanted))
    assert set(pools) == {5}


@pytest.mark.parametrize("batch", [2, 3, 7, 17])
def test_a_slice_is_not_touched_by_the_rest_of_its_batch(batch):
    operator = radon(GRID, FAN)
    x = images(operator, batch)
    x[::2] = torch.nan
    for together, alone in zip(everything(operator, x), everything(operator, x[1]), strict=True):
        torch.testing.assert_close(together[1], alone, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["fan", "cone"])
def test_a_kernel_is_never_given_what_it_would_overrun(name):
    operator = radon(*SCANS[name])
    x = images(operator, 1)
    for call, batch in (operator.forward, x), (operator.adjoint, operator(x)):
        with pytest.raises(InputError, match="expected a batch of"):
            call(batch[..., 1:])
        with pytest.raises(InputError, match="float32 or float64"):
            call(batch.half())


def test_torch_compile_never_looks_into_a_kernel(monkeypatch):
    operator, counted, traced = radon(GRID, FAN), threads.thread_count, []
    monkeypatch.setattr(
        threads,
        "thread_count",
        lambda n: traced.append(torch.compiler.is_compiling()) or counted(n),
    )
    torch.compile(lambda x: operator.forward(x), backend="eager")(images(operator, 1))
    assert traced and not any(traced)


@pytest.fixture
def hits(tmp_path, monkeypatch):
    """Runs a kernel afresh from a folder that takes no cache, and says if it was found in one."""
    source = tmp_path / "filling.py"
    source.write_text(f"import {compiling.__name__} as c\n@c.kernel\ndef fill(x):\n    x[0] = 7\n")
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    for name in "XDG_CACHE_HOME", "HOME":
        monkeypatch.setenv(name, str(tmp_path / "home"))

    def hits():
        specification = importlib.util.spec_from_file_location(compiling.__name__, source)
        specification.loader.exec_module(module := importlib.util.module_from_spec(specification))
        module.fill(x := np.zeros(1))
        assert x[0] == 7
        return module.fill.stats.cache_hits.total()

    return hits


def test_a_kernel_is_kept_for_the_user_until_any_of_their_sources_changes(hits, monkeypatch):
    assert [hits(), hits()] == [0, 1]
    monkeypatch.setattr(compiling, "_DIGEST", 0)
    assert hits() == 0


def test_a_kernel_runs_with_nowhere_to_be_kept(hits, tmp_path):
    (tmp_path / "home").touch()
    assert [hits(), hits()] == [0, 0]
