"""Doing one last thing when a run is told to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Slurm sends SIGTERM, and the job scripts ask for SIGUSR1 before the time limit.
JOB_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


@contextmanager
def when_stopped(last: Callable[[], object]) -> Iterator[None]:
    """Call `last` on Ctrl-C or a job's signal, which then takes its usual course."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        # Slurm and torchrun may both send one, and the second must not cut `last` short.
        if not received:
            received.append(number)
            raise KeyboardInterrupt

    try:
        with ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():
                for number in JOB_SIGNALS:
                    if signal.getsignal(number) not in (signal.SIG_IGN, None):
                        handlers.callback(signal.signal, number, signal.signal(number, stop))
            try:
                yield
            except KeyboardInterrupt:
                last()
                raise
    finally:
        for number in received:
            signal.raise_signal(number)
