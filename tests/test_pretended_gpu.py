"""The pretended GPU catches what a real one would, and every method and task runs on it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import ImageGrid, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.io.models.dataset import write_dataset
from ctrecon.priors.networks import build_network
from ctrecon.priors.prior import Card, Prior
from ctrecon.priors.tiles import Tiled
from ctrecon.solvers.image_tasks import displayable, solution, task_problem, task_solver
from ctrecon.solvers.table import METHODS
from ctrecon.support.devices import choose_device
from tests.learning.runs import NCSNPP, UNET, Runs
from tests.phantoms import body_hu

pytestmark = pytest.mark.filterwarnings("ignore:'pin_memory'")

TRAINING = Path(__file__).parents[1] / "training"
GRID = ImageGrid(8, 8, 1, 1)
GEOMETRY = covering_geometry(GRID, even_angles_rad(3))


class MixesInBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return 2 * x

    @staticmethod
    def backward(context, gradient):
        return gradient * torch.ones(gradient.shape)


def mix_in_backward(x):
    with torch.enable_grad():
        MixesInBackward.apply(x.clone().requires_grad_()).sum().backward()


FAULTS = {
    "a tensor made on the host": (lambda y: y + torch.ones(y.shape), "same device"),
    "one in a list": (lambda y: torch.cat([y, y.cpu()]), "same device"),
    "a host tensor indexed": (lambda y: torch.ones(y.shape)[y > 0], "same device"),
    "a layer left behind": (lambda y: torch.nn.Linear(y.shape[-1], 1)(y), "same device"),
    "a backward pass": (mix_in_backward, "same device"),
    "numpy": (lambda y: y[0].numpy(), "to numpy"),
    "asarray": (lambda y: np.asarray(y + 1), "to numpy"),
    "a host generator": (
        lambda y: torch.randn(2, device=y.device, generator=torch.Generator()),
        "for generator",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_planted_in_a_method_shows_on_the_gpu_alone(gpu, monkeypatch, fault):
    plant, message = FAULTS[fault]

    def faulty(problem, settings):
        plant(problem.y)
        return problem.zeros()

    monkeypatch.setitem(METHODS, "fbp", replace(METHODS["fbp"], function=faulty))
    y, operator = torch.ones(1, *GEOMETRY.shape), radon(GRID, GEOMETRY)
    ctrecon.solve(y, operator, method="fbp")
    with pytest.raises((RuntimeError, TypeError), match=message):
        ctrecon.solve(y.to(choose_device()), operator, method="fbp")


@pytest.mark.parametrize(
    "upload",
    [
        lambda x: torch.ones(2).to(x),
        lambda x: torch.ones(2).to("cuda", torch.float64),
        lambda x: torch.ones(2).cuda(),
        lambda x: torch.tensor(1.0, device=x.device),
        lambda x: torch.as_tensor(np.ones(2), device=x.device),
        lambda x: x.new_tensor([1, 2]),
        lambda x: x.copy_(torch.ones(2)),
        lambda x: x[torch.tensor([1, 0])],
        lambda x: x[[1, 0]],
    ],
)
def test_every_way_to_upload_is_counted(gpu, upload):
    x = (torch.ones(2, device="cuda") * torch.tensor(2.0)).to("cuda")
    assert not x.cpu().is_cuda
    assert gpu.uploads.total() == 0
    assert upload(x).is_cuda
    assert gpu.uploads.total() == 1


def tiny_prior(device, channels=1):
    shape = {"widths": [4], "blocks": 1, "channels": channels}
    card = Card(network=shape, hu_range=(-1000, 1000), sigma_range=(0.01, 1), orientations=8)
    return Prior(build_network(shape), card, choose_device(device))


UNTRAINED = [name for name in METHODS if name not in ("cgan", "sin-4c-prn")]


@pytest.mark.parametrize(
    ("method", "exact"),
    [(name, True) for name in UNTRAINED] + [(name, False) for name in UNTRAINED if name != "ddrm"],
)
def test_every_method_gives_on_the_gpu_what_it_gives_on_the_cpu(gpu, monkeypatch, method, exact):
    monkeypatch.setattr("ctrecon.solvers.problem.MAX_FINAL_STEPS", 1)
    monkeypatch.setattr("ctrecon.solvers.problem.NOISY_FINAL_STEPS", 1)
    short = {"steps": 2, "cg_steps": 1, "repeats": 2}
    settings = {k: v for k, v in short.items() if k in METHODS[method].settings.model_fields}

    def solved(device):
        operator = radon(GRID, GEOMETRY)
        y = operator(torch.ones(2, *GRID.shape, device=device))
        options = {"method": method, "settings": settings, "variance": None if exact else 0.1}
        return ctrecon.solve(y, operator, prior=tiny_prior(device), **options)

    found = solved("cuda")
    assert found.is_cuda
    with gpu.set_aside():
        torch.testing.assert_close(found.cpu(), solved("cpu"))


@pytest.mark.parametrize("task", ["inpaint", "colorize"])
def test_photographs_are_restored_on_the_gpu_in_tiles(gpu, task):
    image = np.random.default_rng(0).random((3, 8, 12))
    missing = image[0] > 0.5 if task == "inpaint" else None
    problem = task_problem(image, missing, choose_device())
    solver = task_solver(task, "mcg", "default", {"steps": 2})
    found = solution(problem, solver, Tiled(tiny_prior("cuda", 3), 8), 0, 0)
    assert found.is_cuda
    assert displayable(found, problem).shape == image.shape


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr("ctrecon.learning.run._picture", lambda outcome: None)
    monkeypatch.setattr("ctrecon.io.models.training_log.TrainingLog.picture", lambda *_: None)
    monkeypatch.setattr("ctrecon.solvers.problem.MAX_FINAL_STEPS", 1)


@pytest.mark.parametrize("network", [UNET, NCSNPP | {"multipliers": [1]}], ids=["unet", "ncsnpp"])
def test_a_prior_trains_on_the_gpu_as_on_the_cpu_and_resumes(gpu, tmp_path, no_drawing, network):
    runs = Runs(tmp_path)
    settings = {"network": network, "images": 8, "optimizer.decay_share": 0}
    settings |= {"optimizer.muon_learning_rate": 0.01}
    trial = {"validation.every_images": 8, "validation.slices": 1, "validation.steps": 1}
    runs.train("gpu", settings | {"images": 4}, device="cuda")
    runs.train("gpu", settings | trial, device="cuda")
    assert (tmp_path / "gpu" / "best.safetensors").exists()
    with gpu.set_aside():
        runs.train("cpu", settings)
        found, wanted = (runs.state(name)["network"] for name in ("gpu", "cpu"))
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", ["cgan", "sin-4c-prn"])
def test_a_baseline_trains_and_reconstructs_on_the_gpu(gpu, body, tmp_path, no_drawing, method):
    grid, data = ImageGrid(32, 32, 1.5, 1.5), tmp_path / "data.h5"
    splits = zip(["train", "train", "val"], body_hu(3), strict=True)
    write_dataset(data, [(split, 0, grid, hu) for split, hu in splits])
    settings = {"images": 4, "batch": 2, "validation.every_images": 4, "gan.discriminator_width": 2}
    settings |= {"network.size": 32, "network.views": 6, "network.width": 4}
    settings |= {"gan.first_stage_images": 2} if method == "sin-4c-prn" else {}
    recipe, run = TRAINING / f"{method}-cpu.toml", tmp_path / "run"
    ctrecon.train(recipe, data=data, out=run, settings=settings, device="cuda")
    assert (run / "best.safetensors").exists()
    options = {"method": method, "weights": run, "views": 6, "ideal": True}
    gpu.uploads.clear()
    found = np.asarray(ctrecon.reconstruct(body, device="cuda", **options).series.images)
    assert gpu.uploads
    with gpu.set_aside():
        wanted = np.asarray(ctrecon.reconstruct(body, device="cpu", **options).series.images)
    assert found == pytest.approx(wanted, abs=0.1)
