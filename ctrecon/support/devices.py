"""Choosing a torch device and a precision."""

import os
import platform
import shutil
import time
from collections.abc import Callable
from functools import cache

import torch
from torch.nn import functional

from ctrecon.errors import InputError
from ctrecon.support.notes import notes

# What torch raises for a missing build, driver, kernel or device.
DEVICE_ERRORS = RuntimeError, AssertionError, ImportError, torch.cuda.DeferredCudaCallError


def choose_device(name: str = "auto") -> torch.device:
    """The named device; "auto" is this rank's GPU where one works, and else the CPU."""
    if name == "auto":
        name, problem = best_device()
        if problem:
            _warn_once(f"running on the CPU, since {problem}")
    try:
        return _opened(name)
    except DEVICE_ERRORS as error:
        raise InputError(
            f"device {name!r} is not available ({_reason(error)}); "
            "`ctrecon doctor` lists those that are"
        ) from error


def best_device() -> tuple[str, str]:
    """The name that "auto" stands for, and why a GPU goes unused if one does."""
    if torch.cuda.is_available() or _was_given_a_gpu():
        name, cure = "cuda", "install a torch that suits it and its driver (see docs/install.md)"
    elif torch.backends.mps.is_available() and os.getenv("WORLD_SIZE", "1") == "1":
        name, cure = "mps", "upgrade torch and macOS"  # gloo cannot join ranks on MPS
    else:
        return "cpu", ""
    try:
        device = _opened(name)
        if name == "mps":
            _try_projector_kernels(device)
    except DEVICE_ERRORS as error:
        return "cpu", f"torch {torch.__version__} cannot use the GPU ({_reason(error)}); {cure}"
    return name, ""


def _opened(name: str) -> torch.device:
    device = torch.device(name)
    if device.type == "cuda" and torch.cuda.is_available():
        if device.index is None:
            local_rank = int(os.getenv("LOCAL_RANK", 0))
            device = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.cuda.set_device(device)
    # A build with no kernels for this GPU can still allocate on it, so run one.
    (torch.zeros(1, device=device) + 1).item()
    return device


def _try_projector_kernels(device: torch.device) -> None:
    """MPS gained the FFT and the gradient of grid_sample late."""
    with torch.inference_mode(False), torch.enable_grad():
        image = torch.ones(1, 1, 2, 2, device=device, requires_grad=True)
        rays = functional.grid_sample(image, image.new_zeros(1, 2, 2, 2), align_corners=False)
        torch.fft.irfft(torch.fft.rfft(rays)).square().sum().backward()


def _was_given_a_gpu() -> bool:
    """Whether there is a GPU that this process is meant to use, even if torch cannot."""
    if torch.backends.cuda.is_built():
        return torch.cuda.device_count() > 0  # which asks the driver, however old
    # A build for the CPU knows nothing of GPUs. Slurm names those of a job in this variable.
    visible = os.getenv("CUDA_VISIBLE_DEVICES", "" if "SLURM_JOB_ID" in os.environ else "0")
    return visible not in ("", "-1") and shutil.which("nvidia-smi") is not None


def _reason(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


@cache
def _warn_once(message: str) -> None:
    notes.warning("%s", message)


@cache
def has_fast_bf16(device: torch.device) -> bool:
    """Whether the hardware has bf16 arithmetic. Emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(False)
    if device.type != "cpu":
        return False
    if not hasattr(torch.cpu, "get_capabilities"):  # older torch has only private names for it
        return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    features = torch.cpu.get_capabilities()
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def free_bytes(device: torch.device) -> int:
    """What a GPU has left, with what torch holds unused. The host's memory is not counted."""
    if device.type != "cuda":
        return 0
    held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + held


def processor_name() -> str:
    """Older torch does not know it."""
    features = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return features.get("cpu_name") or platform.machine()


def clock_for(device: torch.device) -> tuple[Callable[[], float], str]:
    """A clock and its name. A lone thread's processor time leaves out waiting for a busy core."""
    if device.type == "cpu" and torch.get_num_threads() == 1:
        return time.process_time, "processor time"
    return time.perf_counter, "elapsed time"
