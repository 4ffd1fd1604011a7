"""The Triton projector: interpreted, compiled, set aside when it fails, and run on a GPU."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from ctrecon.operators.cuda import trial
from ctrecon.operators.cuda.projector import Projector
from ctrecon.workflows import doctor
from tests.operators.small_scans import SCANS, check_against_the_cpu

needs_triton = pytest.mark.skipif(not trial.has_triton(), reason="needs Triton")


@needs_triton
def test_in_the_interpreter():
    here = Path(__file__).parent
    command = sys.executable, "-m", "pytest", "-q", "-pno:cacheprovider", here / "interpreted.py"
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr


@needs_triton
def test_every_launch_compiles_for_a_gpu_into_one_of_four_binaries(tmp_path, monkeypatch):
    """The interpreter accepts code that the compiler refuses."""
    from triton.backends.compiler import GPUTarget

    from ctrecon.operators.cuda import kernel

    card = SimpleNamespace(
        get_current_device=lambda: "sm_90",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", 90, 32),
    )
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=card))
    monkeypatch.setattr("triton.compiler.compiler.driver", SimpleNamespace(active=card))
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    run, binaries = kernel.follow_rays.run, set()

    def build(*arguments, warmup, **options):
        built = run(*arguments, warmup=True, **options)
        assert ".f64" not in built.asm["ptx"]
        binaries.add(built.asm["cubin"])

    monkeypatch.setattr(kernel.follow_rays, "run", build)
    for make, batch in SCANS.values():
        operator = make()
        x = torch.ones(1 + batch, *operator.image_shape)[1:]
        operator._triton(x).adjoint(operator._triton(x).forward(x))
    assert len(binaries) == 4


@pytest.fixture
def launches(gpu, monkeypatch):
    """A pretended GPU that has Triton, where a test says what a launch does."""
    monkeypatch.setattr(trial, "has_triton", lambda: True)
    trial.fault.cache_clear()
    yield lambda launch: monkeypatch.setattr(Projector, "_launch", launch)
    trial.fault.cache_clear()


def raising(error):
    def launch(*arguments, adjoint):
        raise error

    return launch


def on_cuda(name):
    check_against_the_cpu(name, lambda A, x: A(x.cuda()).cpu(), lambda A, y: A.T(y.cuda()).cpu())


@pytest.mark.parametrize("name", ["fan off the axis", "helix off the axis"])
@pytest.mark.parametrize(
    ("launch", "words"),
    [
        (raising(RuntimeError("Failed to find C compiler")), "C compiler"),
        (lambda self, image, y, adjoint: y.fill_(1), "projection differs"),
    ],
)
def test_a_kernel_that_fails_gives_one_warning_and_the_right_image(
    launches, caplog, name, launch, words
):
    launches(launch)
    on_cuda(name)
    (message,) = caplog.messages
    assert words in message


def test_a_full_card_is_not_held_against_the_kernel(launches):
    launches(raising(torch.OutOfMemoryError()))
    with pytest.raises(torch.OutOfMemoryError):
        on_cuda("parallel")


@pytest.mark.parametrize("name", ["parallel", "helix off the axis"])
def test_it_takes_float32_alone_and_uploads_once(gpu, launches, monkeypatch, name):
    operator, launched = SCANS[name][0](), []
    launches(lambda self, image, y, adjoint: launched.append(adjoint))
    monkeypatch.setattr(trial, "_disagreement", lambda device, cone: "")
    x = torch.ones(operator.image_shape, device="cuda")
    operator.T(operator(x.double()))
    assert not launched
    y, before = operator(x), gpu.uploads.total()
    assert operator(operator.T(y)).is_cuda
    assert (launched, gpu.uploads.total()) == ([False, True, False], before)


@pytest.mark.cuda
@needs_triton
@pytest.mark.parametrize("name", SCANS)
def test_a_gpu_gives_what_the_cpu_gives_and_repeats_it_without_waiting(name):
    operator = SCANS[name][0]()
    x = torch.rand(3, *operator.image_shape, device="cuda")
    assert trial.fault(x.device, operator.is_volume) == ""
    on_cuda(name)
    first = operator.T(operator(x))
    torch.cuda.set_sync_debug_mode("error")
    try:
        second = operator.T(operator(x))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(first, second)


def test_doctor_reports_a_kernel_that_fails(launches, monkeypatch):
    launches(raising(RuntimeError("Failed to find C compiler")))
    monkeypatch.setattr(doctor, "check_projector", lambda name, *_: doctor.ProjectorCheck(name))
    monkeypatch.setattr(doctor, "has_astra", lambda: False)
    faults = {check.name: check.problem for check in doctor.doctor().projectors if check.problem}
    assert set(faults) == {"triton on cuda:0, slices", "triton on cuda:0, cone"}
