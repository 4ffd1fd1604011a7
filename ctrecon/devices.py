"""Choosing a torch device and a precision."""

import os
import time
from collections.abc import Callable
from functools import cache

import torch

from ctrecon.errors import InputError


def choose_device(name: str = "auto") -> torch.device:
    """The named device; "auto" is this rank's GPU where there is one, and else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type == "cuda" and torch.cuda.is_available():
            if device.index is None:
                local_rank = int(os.getenv("LOCAL_RANK", 0))
                device = torch.device("cuda", local_rank % torch.cuda.device_count())
            torch.cuda.set_device(device)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"device {name!r} is not available; `ctrecon doctor` lists those that are"
        ) from error
    return device


@cache
def has_fast_bf16(device: torch.device) -> bool:
    """Whether the hardware has bf16 arithmetic. Emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(False)
    features = torch.cpu.get_capabilities() if device.type == "cpu" else {}
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def clock_for(device: torch.device) -> tuple[Callable[[], float], str]:
    """A clock and its name. A lone thread's processor time leaves out waiting for a busy core."""
    if device.type == "cpu" and torch.get_num_threads() == 1:
        return time.process_time, "processor time"
    return time.perf_counter, "elapsed time"
