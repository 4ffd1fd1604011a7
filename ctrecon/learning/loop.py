"""The one training loop, for one CPU, one GPU or many nodes."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Protocol

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ctrecon.errors import InputError
from ctrecon.learning.cluster import Cluster
from ctrecon.learning.data.batches import MicroBatch
from ctrecon.learning.learner import Learner
from ctrecon.learning.tasks import Task
from ctrecon.support.devices import clock_for, has_fast_bf16

MAX_SKIPS_IN_A_ROW = 10


class Hooks(Protocol):
    """What a run does besides learning. Every rank calls each hook."""

    def log(self, loss: float, loading_seconds: float) -> None: ...
    def save(self) -> None: ...
    def validate(self) -> None: ...


def fit(
    learner: Learner,
    task: Task,
    batches: Iterator[list[MicroBatch]],
    cluster: Cluster,
    hooks: Hooks,
) -> bool:
    """Train from the learner's progress on. Return False if a signal stopped the run early."""
    recipe = learner.recipe
    accumulate = _accumulator(learner, task, cluster)
    saved_at, skips = time.monotonic(), 0
    clock = clock_for(cluster.device)[0]
    while True:
        if _validation_due(learner):
            hooks.validate()
        overdue = time.monotonic() - saved_at >= 60 * recipe.machine.checkpoint_minutes
        signalled, overdue_ranks = cluster.total(cluster.signalled, overdue)
        finished = learner.progress.images >= recipe.images
        if signalled or overdue_ranks or finished:
            hooks.save()
            saved_at = time.monotonic()
        if signalled or finished:
            return finished and not _validation_due(learner)

        started, before = time.monotonic(), clock()
        parts = next(batches)
        loading_seconds = time.monotonic() - started
        loss = accumulate(parts)
        skips = 0 if learner.update() else skips + 1
        learner.progress.seconds += clock() - before
        if skips >= MAX_SKIPS_IN_A_ROW:
            raise InputError(
                f"the loss was not finite for {skips} steps in a row, and none of them was "
                "applied; lower the learning rate in a new run, or set machine.precision=float32"
            )
        hooks.log(cluster.total(loss)[0] / cluster.size, loading_seconds)


def _validation_due(learner: Learner) -> bool:
    every, progress = learner.recipe.validation.every_images, learner.progress
    if not every or progress.images <= max(
        progress.validated_images, learner.recipe.last_stage_start
    ):
        return False
    finished = progress.images >= learner.recipe.images
    return finished or progress.images // every > progress.validated_images // every


def _accumulator(
    learner: Learner, task: Task, cluster: Cluster
) -> Callable[[list[MicroBatch]], float]:
    """A function that finds a step's gradients from its micro-batches, and returns the loss."""
    machine, device = learner.recipe.machine, cluster.device
    bf16 = machine.precision == "bf16" or (machine.precision == "auto" and has_fast_bf16(device))
    last_stage_start = learner.recipe.last_stage_start
    solver = learner.recipe.solver
    may_skip_layers = last_stage_start > 0 or bool(solver and solver.depth > 1)
    parallel = (
        DistributedDataParallel(learner.network, find_unused_parameters=may_skip_layers)
        if cluster.size > 1
        else None
    )
    network: nn.Module = parallel or learner.network
    loss_of = torch.compile(task.loss) if machine.compile else task.loss

    def accumulate(parts: list[MicroBatch]) -> float:
        total = torch.zeros((), device=device)
        last_stage = learner.progress.images >= last_stage_start
        for part in parts:
            batch = [tensor.to(device, non_blocking=True) for tensor in part]
            with parallel.no_sync() if parallel and part is not parts[-1] else nullcontext():
                with torch.autocast(device.type, torch.bfloat16, enabled=bf16):
                    loss = loss_of(network, batch, last_stage) / len(parts)
                loss.backward()
            total += loss.detach()
        return total.item()

    return accumulate
