"""A GPU never goes unused in silence, and a machine without one hears nothing of it."""

import pytest
import torch

from ctrecon import InputError
from ctrecon.support import devices
from ctrecon.support.devices import choose_device, has_fast_bf16
from ctrecon.workflows import doctor

TOO_OLD = "The NVIDIA driver on your system is too old (found version 12020)."
NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def bare_machine(monkeypatch, tmp_path):
    """No GPU and no job, with `tmp_path` for PATH. Opening CUDA finds an old driver."""
    for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "_lazy_init", failing(TOO_OLD))
    devices._warn_once.cache_clear()


def failing(message):
    def fail(*_, **__):
        raise RuntimeError(f"{message}\nMore advice")

    return fail


@pytest.mark.parametrize("count", [0, 1])
def test_auto_warns_once_of_a_gpu_that_torch_counts_and_cannot_use(monkeypatch, caplog, count):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    assert choose_device() == choose_device() == CPU
    assert [f"({TOO_OLD})" in message for message in caplog.messages] == [True] * count


@pytest.mark.parametrize(
    ("program", "variables", "warned"),
    [
        ("other", {}, False),
        ("nvidia-smi", {}, True),
        ("nvidia-smi", {"CUDA_VISIBLE_DEVICES": ""}, False),
        ("nvidia-smi", {"CUDA_VISIBLE_DEVICES": "-1"}, False),
        ("nvidia-smi", {"SLURM_JOB_ID": "7"}, False),
        ("nvidia-smi", {"SLURM_JOB_ID": "7", "CUDA_VISIBLE_DEVICES": "2,3"}, True),
    ],
)
def test_a_build_for_the_cpu_warns_of_a_gpu_that_is_ours(
    monkeypatch, tmp_path, caplog, program, variables, warned
):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    (tmp_path / program).touch(0o755)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert choose_device() == CPU
    assert ("cannot use the GPU" in caplog.text) == warned


def put_gpu_tensors_on_the_cpu(monkeypatch):
    for name in ("zeros", "ones"):
        make = getattr(torch, name)
        monkeypatch.setattr(torch, name, lambda *a, make=make, device, **k: make(*a, **k))


def test_a_gpu_that_allocates_but_runs_no_kernel_is_not_chosen(monkeypatch):
    put_gpu_tensors_on_the_cpu(monkeypatch)
    for name, value in {"is_available": True, "device_count": 1, "set_device": None}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    assert devices.best_device() == ("cuda", "")
    monkeypatch.setattr(torch.Tensor, "__add__", failing(NO_KERNEL))
    name, problem = devices.best_device()
    assert (name, NO_KERNEL in problem) == ("cpu", True)


def test_auto_picks_mps_where_it_works(monkeypatch, caplog):
    put_gpu_tensors_on_the_cpu(monkeypatch)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with torch.inference_mode():
        assert (choose_device().type, caplog.messages) == ("mps", [])
    with monkeypatch.context() as patch:
        patch.setenv("WORLD_SIZE", "2")
        assert choose_device() == CPU
    monkeypatch.setattr(torch.Tensor, "backward", failing("not implemented for the MPS device"))
    assert choose_device() == CPU
    assert "not implemented for the MPS device" in caplog.text
    assert choose_device("mps").type == "mps"


def test_asking_for_cuda_fails_with_torchs_reason():
    with pytest.raises(InputError, match=r"'cuda' is not available \(The NVIDIA driver.*\); "):
        choose_device("cuda")


def test_doctor_fails_for_an_unused_gpu(monkeypatch, run):
    monkeypatch.setattr(doctor, "check_projector", lambda name, *_: doctor.ProjectorCheck(name))
    code, report, _ = run("doctor")
    assert (code, "No GPU was found" in report) == (0, True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    code, report, _ = run("doctor")
    assert (code, TOO_OLD in report) == (1, True)


@pytest.mark.parametrize("fast", [False, True])
def test_bf16_is_found_without_get_capabilities(monkeypatch, fast):
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: fast)
    assert has_fast_bf16.__wrapped__(CPU) == fast
