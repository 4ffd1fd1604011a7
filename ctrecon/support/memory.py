"""Refusing work that main memory cannot hold. Linux would grant it, and then kill the program."""

import math
import re
from pathlib import Path

from ctrecon.errors import InputError

PROCESSES, GROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def check_memory(needed_bytes: float, cure: str) -> None:
    if needed_bytes > (free := host_bytes()):
        raise InputError(
            f"this needs at least {needed_bytes / 1e9:.1f} GB of main memory, and has "
            f"{free / 1e9:.1f}; {cure}, or ask for a job with more"
        )


def host_bytes() -> float:
    """What is free, within the limit of a container or a Slurm job."""
    if not (PROCESSES / "meminfo").exists():
        return math.inf
    sizes = re.findall(r"(?:MemAvailable|SwapFree): +(\d+) kB", (PROCESSES / "meminfo").read_text())
    limits = [1024 * sum(map(int, sizes)) or math.inf]
    for own in re.findall(r"^\d+:(?:memory)?:/(.*)", (PROCESSES / "self/cgroup").read_text(), re.M):
        for group in Path(own), *Path(own).parents:
            files = (
                GROUPS / group / "memory.max",
                GROUPS / "memory" / group / "memory.limit_in_bytes",
            )
            texts = (file.read_text().strip() for file in files if file.exists())
            limits += [int(text) for text in texts if text.isdecimal()]
    return min(limits)
