"""Recipes, --set, --init, and what a run leaves in its folder."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ctrecon
from ctrecon import InputError, load_prior
from ctrecon.bundled import BUNDLED
from ctrecon.cli import main
from ctrecon.io.files.text import read_toml
from ctrecon.io.models.weights import read_weights
from ctrecon.learning import run
from ctrecon.learning.learner import learning_rate_factor
from ctrecon.learning.recipe import Recipe
from ctrecon.priors.networks import build_network
from ctrecon.solvers.supervised.trained import BASELINES, build_baseline
from tests.dicom_builders import write_base
from tests.learning.runs import NCSNPP

RECIPES = Path(__file__).parents[2] / "training"


def network_of(path):
    values = Recipe.parse(read_toml(path), path.name).network
    with torch.device("meta"):
        return (build_baseline if values.get("kind") in BASELINES else build_network)(values)


@pytest.mark.parametrize("path", sorted(RECIPES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_recipe_parses_and_builds(path):
    assert list(network_of(path).parameters())


def test_the_list_of_defaults_is_right_and_whole():
    path = RECIPES / "defaults.toml"
    listed = Recipe.parse(read_toml(path), "")
    bare = {"images": listed.images, "batch": listed.batch, "network": listed.network, "solver": {}}
    assert listed == Recipe.parse(bare, "")
    assert str(network_of(path)) == str(build_network({"kind": "unet"}))
    keys = {key for table in listed.model_dump().values() if type(table) is dict for key in table}
    assert keys <= set(re.findall(r"^(?:# )?(\w+) =", path.read_text("utf-8"), re.MULTILINE))


def test_the_papers_recipe_has_the_papers_size():
    tensors = network_of(RECIPES / "ncsnpp-paper.toml").state_dict().values()
    assert (sum(tensor.numel() for tensor in tensors), len(tensors)) == (61_433_601, 521)


def test_the_papers_recipe_makes_the_authors_updates():
    recipe = Recipe.parse(read_toml(RECIPES / "ncsnpp-paper.toml"), "")
    assert recipe.images / recipe.batch == 200 * 3839
    assert recipe.optimizer.warmup_images / recipe.batch == 5000


def test_the_learning_rate_warms_up_holds_and_decays():
    values = {"images": 80, "batch": 10, "optimizer": {"warmup_images": 20, "decay_share": 0.5}}
    factors = [learning_rate_factor(done, Recipe.parse(values, "")) for done in range(0, 80, 10)]
    assert factors == [0.5, 1, 1, 1, 1, 0.75, 0.5, 0.25]


def test_set_changes_any_value(runs):
    assert runs.command("--set=images=8", "--set=noise.weighting=score") == 0
    card = load_prior(runs.folder / "run" / "last.safetensors").card
    assert card.training["images"] == 8
    assert card.training["recipe"]["noise"]["weighting"] == "score"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--set optimizer.lerning_rate=1", "did you mean 'optimizer.learning_rate'"),
        ("--set network.bloks=1", "did you mean 'blocks'"),
        ("--set network.kind=ncsn", "did you mean 'ncsnpp'"),
        ("--set network.channels=3", "must be 1"),
        ("--set optimizer.betas=[0.9,1.0]", "less than 1"),
        ("--set data.pixel_size_mm=[2,1]", "smaller size first"),
        ("--set batch=0", "greater than 0"),
        ("--set needs_init=true", "give --init"),
        ("--data .", "ctrecon prepare"),
        ("--init-range 0 1", "give both"),
        ("--init bundled --init-range 0 1", "leave out --init-range"),
        ("--init bundled", "leave [network]"),
    ],
)
def test_a_mistake_is_one_line_and_starts_no_run(runs, capsys, words, message):
    assert runs.command(*words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (runs.folder / "run").exists()


@pytest.mark.parametrize("source", ["bundled", "own"])
def test_init_starts_from_the_weights_with_their_network_and_scale(runs, source):
    own = {"network": NCSNPP, "data.hu_range": (-500, 1500), "images": 4}
    path = runs.train("first", own).weights if source == "own" else BUNDLED["bundled"]
    init = path if source == "own" else source
    tuned = runs.train("run", {"images": 4, "optimizer.learning_rate": 1e-5}, init=init).weights
    (before, old), (after, new) = read_weights(path), read_weights(tuned)
    # Plain training drops what was learned through the solver.
    old["network"].pop("hints", None)
    old["network"].pop("links", None)
    assert after.keys() == {name for name in before if not name.startswith(("hint", "links"))}
    assert not new.get("schedules")
    assert 0 < max((after[name] - before[name]).abs().max() for name in after) < 1e-5
    assert (new["network"], new["hu_range"]) == (old["network"], old["hu_range"])
    assert new["training"]["init_sha256"] == load_prior(path).sha256
    *earliest, latest = new["training"]["earlier_stages"]
    assert earliest == old["training"].get("earlier_stages", [])
    assert latest["images"] == old["training"]["images"]
    assert new["pixel_size_mm"][0] <= old["pixel_size_mm"][0]
    assert old["credit"] in new["credit"]
    assert new["credit"].count("Test data") == 1
    again = runs.train("again", {"images": 4}, init=tuned).weights
    assert read_weights(again)[1]["credit"] == new["credit"]


def test_the_exported_weights_are_the_moving_average(runs):
    settings = {"optimizer.decay_share": 0.0, "images": 4}
    runs.train("run", settings)
    first = runs.state()["network"]
    exported, _ = read_weights(runs.train("run", settings | {"images": 8}).weights)
    second, decay = runs.state()["network"], 2 / 11
    wanted = {name: decay * first[name] + (1 - decay) * second[name] for name in first}
    torch.testing.assert_close(exported, wanted, rtol=0, atol=1e-6)


def test_a_run_leaves_logs_pictures_and_its_best_weights(runs, monkeypatch):
    validate, bonuses = run.validate, iter([0, 50, 0])

    def favour_the_second(*arguments):
        psnr_db, pairs = validate(*arguments)
        return psnr_db + next(bonuses), pairs

    monkeypatch.setattr(run, "validate", favour_the_second)
    best = runs.train("run", {"validation.every_images": 16}).weights
    assert best.name == "best.safetensors"
    assert load_prior(best).card.training["images"] == 32

    board = EventAccumulator(str(best.with_name("tensorboard"))).Reload()
    for name, steps in {"loss": range(4, 44, 4), "validation_psnr_db": [16, 32, 40]}.items():
        logged = {line["images"]: line[name] for line in runs.log() if name in line}
        assert list(logged) == list(steps)
        assert {event.step: event.value for event in board.Scalars(name)} == pytest.approx(logged)
    assert [event.step for event in board.Images("validation")] == [16, 32, 40]
    pictures = sorted(best.with_name("pictures").iterdir())
    assert [int(path.stem) for path in pictures] == [16, 32, 40]
    assert imread(pictures[0]).std() > 0

    source, out = runs.folder / "series", runs.folder / "out.npy"
    write_base(source)
    words = f"reconstruct {source} --out {out} --prior {best} --views 6 --slices 0 --set steps=2"
    with pytest.raises(SystemExit, match=r"^0$"):
        main(words.split())
    bundled = ctrecon.reconstruct(source, views=6, slices="0", settings={"steps": 2})
    assert not np.allclose(np.load(out), np.asarray(bundled.series.images), atol=1)


def test_validation_needs_its_split(runs):
    write_base(runs.folder / "tree" / "train" / "a")
    ctrecon.prepare(runs.folder / "tree", out=runs.data, overwrite=True)
    with pytest.raises(InputError, match="no 'val' split"):
        runs.train("run", {"validation.every_images": 16})


@pytest.mark.parametrize(
    ("settings", "known"), [({"data.mirror": False}, 1), ({}, 2), ({"data.upright": False}, 8)]
)
def test_the_weights_say_how_an_image_may_be_turned(runs, settings, known):
    assert load_prior(runs.train(settings=settings).weights).orientations == known
