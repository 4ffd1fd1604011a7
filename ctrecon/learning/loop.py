"""The one training loop, for one CPU, one GPU or many nodes."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from ctrecon.devices import has_fast_bf16
from ctrecon.errors import InputError
from ctrecon.learning.cluster import Cluster, ignore_stop_signals
from ctrecon.learning.learner import Learner
from ctrecon.learning.losses import denoising_loss
from ctrecon.learning.recipe import Recipe
from ctrecon.learning.samples import Samples

MAX_SKIPS_IN_A_ROW = 10


class Hooks(Protocol):
    """What a run does besides learning. Every rank calls each hook."""

    def log(self, loss: float, loading_seconds: float) -> None: ...
    def save(self) -> None: ...
    def validate(self) -> None: ...


def fit(learner: Learner, samples: Samples, cluster: Cluster, hooks: Hooks) -> bool:
    """Train from the learner's progress on. Return False if a signal stopped the run early."""
    recipe = learner.recipe
    micro_batches = _micro_batches(recipe, cluster)
    accumulate = _accumulator(learner, cluster, len(micro_batches))
    batches = _batches(samples, learner, cluster, micro_batches)
    saved_at, skips = time.monotonic(), 0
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

        started = time.monotonic()
        parts = [next(batches) for _ in micro_batches]
        loading_seconds = time.monotonic() - started
        loss = sum(accumulate(part, last=part is parts[-1]) for part in parts)
        skips = 0 if learner.update() else skips + 1
        if skips >= MAX_SKIPS_IN_A_ROW:
            raise InputError(
                f"the loss was not finite for {skips} steps in a row, and none of them was "
                "applied; lower the learning rate in a new run, or set machine.precision=float32"
            )
        hooks.log(cluster.total(loss)[0] / cluster.size, loading_seconds)


def _validation_due(learner: Learner) -> bool:
    every, progress = learner.recipe.validation.every_images, learner.progress
    if not every or progress.images == progress.validated_images:
        return False
    finished = progress.images >= learner.recipe.images
    return finished or progress.images // every > progress.validated_images // every


def _micro_batches(recipe: Recipe, cluster: Cluster) -> list[range]:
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


def _batches(
    samples: Samples, learner: Learner, cluster: Cluster, micro_batches: list[range]
) -> Iterator[list[Tensor]]:
    recipe = learner.recipe
    starts = range(learner.progress.images, recipe.images, recipe.batch)
    yield from DataLoader(
        samples,
        batch_sampler=([start + i for i in part] for start in starts for part in micro_batches),
        num_workers=recipe.machine.workers,
        worker_init_fn=ignore_stop_signals,
        pin_memory=cluster.device.type == "cuda",
        generator=torch.Generator(),
    )


def _accumulator(learner: Learner, cluster: Cluster, parts: int) -> Callable[..., float]:
    """A function that adds one micro-batch's gradients and returns its share of the loss."""
    machine, device = learner.recipe.machine, cluster.device
    bf16 = machine.precision == "bf16" or (machine.precision == "auto" and has_fast_bf16(device))
    parallel = DistributedDataParallel(learner.network) if cluster.size > 1 else None
    network: nn.Module = parallel or learner.network
    loss_of = torch.compile(denoising_loss) if machine.compile else denoising_loss

    def accumulate(batch: list[Tensor], *, last: bool) -> float:
        clean, sigma, noise = (tensor.to(device, non_blocking=True) for tensor in batch)
        with parallel.no_sync() if parallel and not last else nullcontext():
            with torch.autocast(device.type, torch.bfloat16, enabled=bf16):
                loss = loss_of(network, clean, sigma, noise, learner.recipe.noise.weighting) / parts
            loss.backward()
        return loss.item()

    return accumulate
