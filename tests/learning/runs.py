"""Tiny training runs, in this process or as several ranks."""

import json
import multiprocessing
import os
import socket
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import ctrecon
from ctrecon.cli import main
from ctrecon.grids import ImageGrid
from ctrecon.io.models.checkpoint import read_checkpoint
from ctrecon.io.models.dataset import write_dataset
from ctrecon.learning import tasks
from ctrecon.learning.losses import denoising_loss

BATCH = 4
RECIPE = f"""
images = {10 * BATCH}
batch = {BATCH}
data = {{ patch = 8, mirror = true }}
optimizer = {{ learning_rate = 1e-3, warmup_images = 8, decay_share = 0.5 }}
machine = {{ precision = "float32", log_steps = 1 }}
validation = {{ slices = 2, views = 6, size = 16, steps = 2 }}
"""
UNET = {"kind": "unet", "widths": [16], "blocks": 1}
NCSNPP = {"kind": "ncsnpp", "width": 8, "multipliers": [1, 2], "blocks": 1}


def write_data(path, seed=0):
    images = np.random.default_rng(seed).integers(-1000, 1000, (14, 16, 16))
    splits = ["train"] * 12 + ["val"] * 2
    grid = ImageGrid(16, 16, 1.5, 1.5)
    records = [(split, i // 6, grid, images[i]) for i, split in enumerate(splits)]
    write_dataset(path, records, credit="Test data")


class Runs:
    """A recipe and a data set in `folder`, with each run in a subfolder."""

    def __init__(self, folder):
        self.folder, self.recipe, self.data = folder, folder / "recipe.toml", folder / "data.h5"
        self.recipe.write_text(RECIPE)
        write_data(self.data)

    def train(self, name="run", settings=(), **options):
        network = {} if "init" in options else {"network": UNET}
        options = {"data": self.data, "out": self.folder / name, "device": "cpu"} | options
        return ctrecon.train(self.recipe, settings=network | dict(settings), **options)

    def command(self, *words):
        """The exit status of `ctrecon train` for the run named "run"."""
        paths = [self.recipe, "--data", self.data, "--out", self.folder / "run"]
        try:
            main(["train", *map(str, paths), "--device=cpu", "--set=network.widths=[4]", *words])
        except SystemExit as end:
            return end.code

    def state(self, name="run"):
        return read_checkpoint(self.folder / name / "checkpoint.pt")

    def log(self, name="run"):
        return list(map(json.loads, (self.folder / name / "log.jsonl").read_text().splitlines()))


def watch_losses(patch, action=lambda call: None):
    """Collect each micro-batch. `action` gets its number from 1, and may return a loss factor."""
    seen = []

    def loss(network, clean, sigma, noise, weighting):
        seen.append((clean.numpy().copy(), noise.numpy().copy()))
        return denoising_loss(network, clean, sigma, noise, weighting) * (action(len(seen)) or 1)

    patch.setattr(tasks, "denoising_loss", loss)
    return seen


def assert_same_state(found, wanted, tolerance=0.0):
    assert found["progress"] | {"seconds": 0} == wanted["progress"] | {"seconds": 0}
    for part in ("network", "average"):
        torch.testing.assert_close(found[part], wanted[part], rtol=0, atol=tolerance)
    moments = ([each["state"] for each in state["optimizers"]] for state in (found, wanted))
    torch.testing.assert_close(*moments, rtol=100 * tolerance, atol=tolerance)


def on_two_ranks(work, *arguments):
    """What `work` returns on each of two gloo ranks."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["ctrecon.workflows.train", "ctrecon.cli", "torch._dynamo"])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with ProcessPoolExecutor(2, context) as pool:
        jobs = [pool.submit(_as_rank, rank, port, work, arguments) for rank in range(2)]
        return [job.result() for job in jobs]


def _as_rank(rank, port, work, arguments):
    os.environ.update(
        RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port)
    )
    torch.set_num_threads(1)
    return work(rank, *arguments)
