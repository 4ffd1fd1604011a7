"""Stops, kills, full disks and losses that are not finite."""

import math
import resource
import shutil
import signal

import numpy as np
import pytest
import torch

from ctrecon import InputError, load_prior
from ctrecon.io.files.outputs import locked
from tests.learning.runs import BATCH, NCSNPP, assert_same_state, watch_losses, write_data


def signal_at(step, number=signal.SIGTERM):
    return lambda call: signal.raise_signal(number) if call == step else None


@pytest.mark.parametrize(
    "settings",
    [{"network": NCSNPP}, {"optimizer.muon_learning_rate": 0.01, "machine.precision": "bf16"}],
    ids=["ncsnpp-adam", "unet-muon-bf16"],
)
def test_five_steps_and_five_more_are_ten_bit_for_bit(runs, monkeypatch, settings):
    whole = watch_losses(monkeypatch)
    runs.train("whole", settings)
    halves = watch_losses(monkeypatch, signal_at(5))
    stopped = runs.train("run", settings)
    assert (stopped.finished, stopped.images) == (False, 5 * BATCH)
    assert runs.train("run", settings).finished
    np.testing.assert_array_equal(halves, whole)
    assert_same_state(runs.state(), runs.state("whole"))
    assert runs.state()["average"]["n_averaged"] == 10


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_exits_with_75_and_the_end_with_0(runs, monkeypatch, capsys, number):
    handler = signal.getsignal(number)
    watch_losses(monkeypatch, signal_at(2, number))
    assert runs.command() == 75
    assert "Saved after 8 images" in capsys.readouterr().err
    assert signal.getsignal(number) == handler
    assert runs.command() == 0
    assert capsys.readouterr().out.strip() == str(runs.folder / "run" / "last.safetensors")


def test_a_kill_during_a_timed_save_leaves_the_last_checkpoint(runs, monkeypatch):
    runs.train("whole")
    save = torch.save

    def save_and_copy(state, stream):
        if state["progress"]["images"] == 4 * BATCH:
            stream.write(b"PK\x03\x04 and no more")
            stream.flush()
            # A kill runs no clean-up, so it leaves the folder as it is at this moment.
            shutil.copytree(runs.folder / "first", runs.folder / "run")
            raise KeyboardInterrupt
        save(state, stream)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch, "save", save_and_copy)
        runs.train("first", {"machine.checkpoint_minutes": 0})
    assert runs.state()["progress"]["images"] == 3 * BATCH
    with (runs.folder / "run" / "log.jsonl").open("ab") as log:
        log.write(b'{"images": 2\xff')
    runs.train()
    assert_same_state(runs.state(), runs.state("whole"))
    assert [line["loss"] for line in runs.log()] == [line["loss"] for line in runs.log("whole")]


def test_a_full_disk_leaves_the_last_checkpoint(runs):
    runs.train()
    path = runs.folder / "run" / "checkpoint.pt"
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            runs.train("run", {"images": 11 * BATCH})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert runs.train("run", {"images": 11 * BATCH}).images == 11 * BATCH


def test_one_nan_loss_is_skipped_and_counted(runs, monkeypatch):
    watch_losses(monkeypatch, {3: math.nan}.get)
    load_prior(runs.train().weights)
    assert runs.state()["average"]["n_averaged"] == 9
    assert [line["skipped_steps"] for line in runs.log()] == [0] * 2 + [1] * 8


def test_lasting_nan_losses_stop_the_run_with_its_good_weights(runs, monkeypatch):
    settings = {"images": 400, "machine.checkpoint_minutes": 0}
    watch_losses(monkeypatch, lambda call: math.nan if call > 2 else None)
    with pytest.raises(InputError, match="not finite for 10 steps"):
        runs.train("run", settings)
    watch_losses(monkeypatch, signal_at(2))
    runs.train("good", settings)
    assert_same_state(runs.state() | {"progress": {}}, runs.state("good") | {"progress": {}})


def test_weights_that_never_learnt_are_not_exported(runs, monkeypatch):
    watch_losses(monkeypatch, lambda call: math.nan)
    with pytest.raises(InputError, match="not finite"):
        runs.train("run", {"images": 8, "validation.every_images": 8})
    assert not list(runs.folder.glob("run/*.safetensors"))


def test_a_missing_or_wrong_checkpoint_is_an_error(runs):
    weights = runs.train().weights
    path = weights.with_name("checkpoint.pt")
    with pytest.raises(InputError, match="is a training checkpoint"):
        load_prior(path)
    torch.save(runs.state() | {"network": {}}, path)
    with pytest.raises(InputError, match="not a checkpoint of this network"):
        runs.train()
    torch.save({"model": {}}, path)
    with pytest.raises(InputError, match="not a ctrecon checkpoint"):
        runs.train()
    path.unlink()
    with pytest.raises(InputError, match=r"checkpoint\.pt is missing"):
        runs.train()
    with pytest.raises(InputError, match="does not exist"):
        runs.train("new", init=path)
    with pytest.raises(InputError, match="does not exist"):
        load_prior(path)


def test_a_run_resumes_only_with_its_recipe_and_data(runs):
    runs.train()
    with pytest.raises(InputError, match="seed differs"):
        runs.train("run", {"seed": 1})
    write_data(runs.data, seed=1)
    with pytest.raises(InputError, match="the data set differs"):
        runs.train()


def test_a_refused_batch_can_be_corrected(runs):
    with pytest.raises(InputError, match="does not divide"):
        runs.train("run", {"machine.micro_batch": 3})
    assert runs.train("run", {"machine.micro_batch": 3, "batch": 6}).finished


def test_a_run_has_one_writer(runs):
    with (
        locked(runs.folder / "run" / "checkpoint.pt"),
        pytest.raises(InputError, match="another run"),
    ):
        runs.train()
