"""Training cGAN and SIN-4c-PRN through the one loop, and using what it writes."""

from pathlib import Path

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import ImageGrid, InputError
from ctrecon.io.files.text import read_toml
from ctrecon.io.models.checkpoint import read_checkpoint
from ctrecon.io.models.dataset import write_dataset
from ctrecon.learning.adversarial import Contest, Discriminator, contest_loss
from ctrecon.learning.recipe import Adversarial
from ctrecon.solvers.supervised.trained import build_baseline
from tests.learning.runs import assert_same_state, on_two_ranks
from tests.phantoms import body_hu

TRAINING = Path(__file__).parents[2] / "training"
TINY = {
    "images": 16,
    "batch": 2,
    "network.size": 32,
    "network.views": 6,
    "network.width": 4,
    "gan.discriminator_width": 2,
    "optimizer.warmup_images": 0,
    "optimizer.decay_share": 0,
    "machine.precision": "float32",
    "validation.slices": 1,
}
STAGES = {"cgan": {}, "sin-4c-prn": {"gan.first_stage_images": 8}}


@pytest.fixture
def data(tmp_path):
    grid, splits = ImageGrid(32, 32, 1.5, 1.5), ["train"] * 7 + ["val"]
    records = [(split, 0, grid, hu) for split, hu in zip(splits, body_hu(8), strict=True)]
    write_dataset(tmp_path / "data.h5", records)
    return tmp_path / "data.h5"


def train(method, data, name="run", settings=(), recipe="-cpu"):
    settings = TINY | STAGES[method] | dict(settings)
    options = {"data": data, "out": data.parent / "runs" / name, "device": "cpu"}
    return ctrecon.train(TRAINING / f"{method}{recipe}.toml", settings=settings, **options)


def state(data, name="run"):
    return read_checkpoint(data.parent / "runs" / name / "checkpoint.pt")


def parameters(network):
    return sum(weight.numel() for weight in network.parameters())


def test_the_full_size_recipes_build_the_papers_networks():
    with torch.device("meta"):
        cgan, both = (build_baseline(read_toml(TRAINING / f"{m}.toml")["network"]) for m in STAGES)
        judges = [Contest(network, Adversarial()).judges for network in (cgan, both)]
    millions = [round(parameters(network) / 1e6, 2) for network in (cgan, both.sin, both.prn)]
    assert millions == [6.17, 17.26, 17.26]
    assert [parameters(judge) for judge in judges[0]] == [9 * (2 * 64 + 64 * 128 + 128) + 2 * 128]
    patch = 9 * 64 + 16 * (64 * 128 + 128 * 256) + 9 * 256 + 2 * (128 + 256)
    assert [parameters(judge) for judge in judges[1]] == [patch] * 3


def test_one_backward_pass_gives_each_side_its_own_gradient():
    torch.manual_seed(0)
    judge, real = Discriminator(1, 2, (2, 2)), torch.rand(2, 1, 16, 16)
    fake = torch.rand(2, 1, 16, 16, requires_grad=True)

    def entropy(logits, label):
        chance = logits.sigmoid()
        return -(label * chance.log() + (1 - label) * (1 - chance).log()).mean()

    judging = (entropy(judge(real)[-1], 0.9) + entropy(judge(fake)[-1], 0)) / 2
    features = zip(judge(fake)[:3], judge(real)[:3], strict=True)
    fooling = 3 * entropy(judge(fake)[-1], 0.9) + 20 * sum(
        (a - b).pow(2).mean() for a, b in features
    )
    weights = list(judge.parameters())
    wanted = *torch.autograd.grad(judging, weights), *torch.autograd.grad(fooling, fake)
    loss = contest_loss(judge, fake, real, Adversarial(adversarial=3, perceptual=20))
    torch.testing.assert_close(torch.autograd.grad(loss, [*weights, fake]), wanted)


@pytest.mark.parametrize("recipe", ["", "-cpu"], ids=["paper", "narrow"])
@pytest.mark.parametrize("method", STAGES)
def test_a_resumed_run_is_the_unbroken_one_and_its_weights_reconstruct(method, recipe, data, body):
    whole = {"validation.every_images": 12}
    weights = train(method, data, "whole", whole, recipe).weights
    for images in (12, 16):
        train(method, data, "run", whole | {"images": images}, recipe)
    assert_same_state(state(data), state(data, "whole"))
    assert ctrecon.inspect(weights).rows[0]["training"]["images"] in (12, 16)

    options = {"views": 6, "ideal": True, "method": method, "weights": weights.parent}
    psnr_db = ctrecon.evaluate(ctrecon.reconstruct(body, slices="7", **options).series, body)
    assert psnr_db.mean.psnr_db == pytest.approx(state(data)["progress"]["best_psnr_db"], abs=0.05)
    with pytest.raises(InputError, match=r"both .* fit this scan"):
        ctrecon.reconstruct(body, **options | {"weights": weights.parents[1]})


def test_each_stage_trains_its_own_networks_and_half_a_model_is_not_exported(data, monkeypatch):
    snapshots, exported = [], []

    def watch(run, *_):
        run.save()
        snapshots.append(state(data)["network"])
        exported.append((run.folder / "last.safetensors").exists())

    monkeypatch.setattr("ctrecon.learning.run.Run.log", watch)
    train("sin-4c-prn", data)

    def changed(first, second):
        names = (n for n, t in snapshots[first].items() if not torch.equal(t, snapshots[second][n]))
        return {".".join(name.split(".")[:2]) for name in names}

    assert changed(0, 3) == {"baseline.sin", "judges.0", "judges.1"}
    assert changed(3, 7) == {"baseline.prn", "judges.2"}
    assert exported == [False] * 4 + [True] * 4


def test_training_improves_on_interpolation(data):
    def psnr_db(name, settings):
        train("cgan", data, name, settings)
        return state(data, name)["progress"]["best_psnr_db"]

    assert psnr_db("long", {"images": 160, "optimizer.decay_share": 0.7}) > 1 + psnr_db(
        "still", {"images": 2, "optimizer.learning_rate": 1e-9}
    )


def train_on_rank(_rank, data):
    return train("sin-4c-prn", data, settings={"batch": 4}).finished


def test_two_ranks_go_through_both_stages(data):
    assert on_two_ranks(train_on_rank, data) == [True, True]
    assert np.isfinite(state(data)["progress"]["best_psnr_db"])


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("cgan", {"network.views": 7}, "must divide 180"),
        ("cgan", {"gan.first_stage_images": 4}, "one stage"),
        ("cgan", {"data.patch": 8}, "patch does not apply"),
        ("cgan", {"network.kind": "cgn"}, "cgan"),
        ("sin-4c-prn", {"gan.first_stage_images": 16}, "two stages"),
    ],
)
def test_a_recipe_that_cannot_work_is_refused(data, method, settings, message):
    with pytest.raises(InputError, match=message):
        train(method, data, settings=settings)
