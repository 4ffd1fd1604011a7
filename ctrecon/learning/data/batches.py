"""Sharing each batch among ranks and micro-batches, and loading it."""

import signal
from collections.abc import Generator

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from ctrecon.errors import InputError
from ctrecon.learning.cluster import STOP_SIGNALS, Cluster
from ctrecon.learning.data.samples import Samples
from ctrecon.learning.learner import Learner
from ctrecon.learning.recipe import Recipe

MicroBatch = list[Tensor]


def micro_batches(recipe: Recipe, cluster: Cluster) -> list[range]:
    """This rank's places in each batch, in the parts that go through the network together."""
    share, remainder = divmod(recipe.batch, cluster.size)
    size = min(recipe.machine.micro_batch or share, share)
    if remainder or share % size:
        raise InputError(
            f"batch = {recipe.batch} does not divide among {cluster.size} rank(s) "
            "in equal micro-batches; change batch or machine.micro_batch"
        )
    first = cluster.rank * share
    return [range(start, start + size) for start in range(first, first + share, size)]


def load_batches(
    samples: Samples, learner: Learner, parts: list[range], device: torch.device
) -> Generator[list[MicroBatch], None, None]:
    """The micro-batches of each step that is left. Close this to end its workers."""
    recipe = learner.recipe
    loader = DataLoader(
        _Steps(samples, parts),
        batch_size=None,
        sampler=range(learner.progress.images, recipe.images, recipe.batch),
        num_workers=recipe.machine.workers,
        worker_init_fn=_ignore_stop_signals,
        pin_memory=device.type == "cuda",
        generator=torch.Generator(),
    )
    steps = iter(loader)
    try:
        for step in steps:
            if isinstance(step, InputError):
                raise step
            yield step
    finally:
        # Python's exit would wait for ever on workers that ignore its SIGTERM.
        if recipe.machine.workers:
            steps._shutdown_workers()  # type: ignore[attr-defined]


class _Steps(Dataset[list[MicroBatch] | InputError]):
    def __init__(self, samples: Samples, parts: list[range]) -> None:
        self.samples, self.parts = samples, parts

    def __getitem__(self, start: int) -> list[MicroBatch] | InputError:
        try:
            return [default_collate([self.samples[start + i] for i in part]) for part in self.parts]
        except InputError as error:  # raised in a worker, it would gain a traceback for a message
            return error


def _ignore_stop_signals(_worker: int) -> None:
    """Keep loader workers alive when a whole job is signalled, so that the ranks can save."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
