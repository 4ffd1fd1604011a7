"""However the work is divided, the run is the same."""

import multiprocessing
import os
import signal
import weakref

import numpy as np
import pytest
import torch

from ctrecon import InputError, load_prior
from ctrecon.io.models.weights import checksum
from ctrecon.learning import validation
from ctrecon.learning.cluster import Cluster
from ctrecon.learning.learner import Learner
from ctrecon.priors.layers import Block
from tests.learning.runs import (
    BATCH,
    NCSNPP,
    UNET,
    assert_same_state,
    on_two_ranks,
    watch_losses,
)

ROUNDING = 2e-5
VALIDATED = {"validation.every_images": 3 * BATCH, "validation.slices": 2}


def train_and_report(rank, runs, settings):
    patch, sums, update = pytest.MonkeyPatch(), [], Learner.update

    def update_and_sum(learner):
        applied = update(learner)
        sums.append(checksum(learner.network.state_dict()))
        return applied

    patch.setattr(Learner, "update", update_and_sum)
    seen = watch_losses(patch)
    runs.train("run", settings)
    return np.concatenate(seen, axis=1), sums


@pytest.mark.parametrize(
    ("network", "micro_batch"), [(UNET, None), (NCSNPP, 1)], ids=["unet", "ncsnpp-accumulated"]
)
def test_two_ranks_are_one_rank_with_twice_the_batch(runs, network, micro_batch):
    settings = {"network": network, "images": 12, "data.patch": None, "data.mirror": False}
    (first, first_sums), (second, second_sums) = on_two_ranks(
        train_and_report, runs, settings | {"machine.micro_batch": micro_batch}
    )
    for images in np.concatenate([first, second], axis=1):  # the slices, and then their noise
        assert len(np.unique(images, axis=0)) == 12
    assert first_sums == second_sums
    assert len(set(first_sums)) == 3
    runs.train("one", settings)
    assert_same_state(runs.state(), runs.state("one"), ROUNDING)
    assert runs.train("run", settings | {"images": 16}).images == 16


def train_from_bundled(rank, runs, settings):
    runs.train("run", settings, init="bundled")


def test_two_ranks_train_through_the_solver_as_one_does(runs):
    solver = {"size": 16, "steps": {"fast": 1, "default": 2}, "views": [3, 6]}
    settings = {"solver": solver, "images": 8, "optimizer.learning_rate": 1e-6}
    settings |= {"validation": {}}
    on_two_ranks(train_from_bundled, runs, settings)
    runs.train("one", settings, init="bundled")
    found, wanted = (runs.state(name)["network"] for name in ("run", "one"))
    torch.testing.assert_close(found, wanted, rtol=0, atol=ROUNDING)


def test_gloo_never_holds_the_last_reference_to_a_sum(monkeypatch):
    given = []
    monkeypatch.setattr(
        torch.distributed, "all_reduce", lambda sums: given.append(weakref.ref(sums.mul_(2)))
    )
    cluster = Cluster(torch.device("cpu"), size=2)
    assert [cluster.total(1), cluster.total(2, 3), cluster.total(4)] == [[2], [4, 6], [8]]
    assert all(reference() is not None for reference in given)


def train_until_signalled(rank, runs, number, during):
    patch, score = pytest.MonkeyPatch(), validation.score

    def signal_one_rank():
        if rank == 1:
            signal.raise_signal(number)

    if during == "training":
        watch_losses(patch, lambda call: signal_one_rank() if call == 2 else None)
    else:
        patch.setattr(validation, "score", lambda *a: signal_one_rank() or score(*a))
    return runs.train("run", VALIDATED)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.parametrize(("during", "images"), [("training", 8), ("validation", 12)])
def test_a_signal_to_one_rank_saves_and_stops_all(runs, number, during, images):
    results = on_two_ranks(train_until_signalled, runs, number, during)
    assert [(result.finished, result.images) for result in results] == [(False, images)] * 2
    assert runs.state()["progress"]["images"] == images


def test_a_validation_that_was_cut_short_is_repeated(runs, monkeypatch):
    runs.train("whole", VALIDATED | {"images": 12})
    with monkeypatch.context() as patch:
        score = validation.score
        patch.setattr(
            validation, "score", lambda *a: signal.raise_signal(signal.SIGTERM) or score(*a)
        )
        assert not runs.train("run", VALIDATED | {"images": 12}).finished
    assert runs.train("run", VALIDATED | {"images": 12}).finished
    assert_same_state(runs.state(), runs.state("whole"))


@pytest.mark.parametrize("network", [UNET, NCSNPP], ids=["unet", "ncsnpp"])
def test_accumulation_and_recomputation_change_only_rounding(runs, monkeypatch, network):
    settings = {"network": network, "images": 12}
    runs.train("plain", settings)
    seen = watch_losses(monkeypatch)
    runs.train("accumulated", settings | {"machine.micro_batch": 2})
    assert [len(clean) for clean, _ in seen] == [2] * 6
    assert_same_state(runs.state("accumulated"), runs.state("plain"), ROUNDING)

    asked, forward = set(), Block.forward
    monkeypatch.setattr(Block, "forward", lambda b, *a: asked.add(b.recompute) or forward(b, *a))
    runs.train("recomputed", settings | {"machine.recompute": True})
    assert asked == {True}
    assert_same_state(runs.state("recomputed"), runs.state("plain"), ROUNDING)


def test_loader_workers_change_nothing_and_outlast_signals(runs, monkeypatch):
    runs.train("plain")
    others, workers = set(multiprocessing.active_children()), set()

    def signal_workers(call):
        if call == 3:
            workers.update(set(multiprocessing.active_children()) - others)
            for worker in workers:
                os.kill(worker.pid, signal.SIGTERM)

    watch_losses(monkeypatch, signal_workers)
    runs.train("run", {"machine.workers": 2})
    assert [worker.exitcode for worker in workers] == [0, 0]
    assert_same_state(runs.state(), runs.state("plain"))


def test_an_error_in_a_worker_is_one_line_and_ends_the_workers(runs):
    others = set(multiprocessing.active_children())

    def spoil_data(done, total):
        runs.data.unlink(missing_ok=True)

    with pytest.raises(InputError, match="does not exist") as caught:
        runs.train("run", {"machine.workers": 1}, progress=spoil_data)
    assert "\n" not in str(caught.value)
    assert set(multiprocessing.active_children()) <= others


@pytest.mark.cuda
@pytest.mark.parametrize("network", [UNET, NCSNPP], ids=["unet", "ncsnpp"])
def test_a_run_on_a_gpu_follows_the_cpu_and_resumes_there(runs, network):
    settings = VALIDATED | {"network": network, "optimizer.muon_learning_rate": 0.002}
    runs.train("cpu", settings)
    result = runs.train("run", settings | {"machine.precision": "auto"}, device="cuda")
    load_prior(result.weights, device="cuda")
    gpu, cpu = ([line.get("loss", 0) for line in runs.log(name)] for name in ("run", "cpu"))
    assert gpu == pytest.approx(cpu, rel=0.1)
    assert runs.train("run", settings | {"images": 44}).finished
