"""Running a kernel on as many threads as torch has.

Numba's own pools abort after a fork or when two Python threads call at once, so each call starts
its own. Tasks write to places of their own, and so no result depends on the number of threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

# About three milliseconds' work. Less does not pay for a thread, while torch's are still spinning.
STEPS_A_THREAD = 2**22


def thread_count(steps: float) -> int:
    return max(1, min(torch.get_num_threads(), int(steps / STEPS_A_THREAD)))


def in_parts(task: Callable[[int, int], None], count: int, size: int, steps: float) -> None:
    """Call `task(start, stop)` for each `size` of `count`, which take so many `steps` in all."""
    starts = range(0, count, size)
    stops = [*starts[1:], count]
    if (threads := thread_count(steps)) == 1:
        list(map(task, starts, stops))
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(task, starts, stops))
