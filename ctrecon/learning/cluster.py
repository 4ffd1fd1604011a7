"""The processes of one training run, and the signals that ask them to stop."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import torch
from torch import distributed

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


@dataclass
class Cluster:
    device: torch.device
    rank: int = 0
    size: int = 1
    signalled: bool = False
    # Kept until the group is gone: torch 2.6 deadlocks if gloo's thread frees one as it is joined.
    _sums: dict[int, torch.Tensor] = field(default_factory=dict, init=False, repr=False)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def hardware(self) -> str:
        if self.device.type == "cpu":
            return f"{self.size * torch.get_num_threads()} CPU thread(s)"
        return f"{self.size} {self.device.type} device(s)"

    def total(self, *values: float) -> list[float]:
        """Each value summed over the ranks, all of which must call this together."""
        if self.size == 1:
            return list(values)
        ours = torch.tensor(values, dtype=torch.float64, device=self.device)
        sums = self._sums.setdefault(len(values), ours).copy_(ours)
        distributed.all_reduce(sums)
        return sums.tolist()

    def must_stop(self) -> bool:
        """Whether any rank has had a signal."""
        return self.total(self.signalled)[0] > 0


@contextmanager
def join_cluster(device: torch.device) -> Iterator[Cluster]:
    """Join the ranks that torchrun started, if any, and catch stop signals until the end."""
    cluster = Cluster(device, int(os.getenv("RANK", 0)), int(os.getenv("WORLD_SIZE", 1)))

    def note_signal(*_: object) -> None:
        cluster.signalled = True

    with ExitStack() as cleanup:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                cleanup.callback(signal.signal, number, signal.signal(number, note_signal))
        if cluster.size > 1 and not distributed.is_initialized():
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            cleanup.callback(distributed.destroy_process_group)
        yield cluster
