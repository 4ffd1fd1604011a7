"""The image tasks: their solvers' settings, and one solution of one image."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.operators.photographic import Colorization, Inpainting, smoothly_filled, within_gamut
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import METHODS, Solver
from ctrecon.support.tables import suggestion

# The methods' own defaults suit CT, where the data fix all coarse shapes.
IMAGE_MCG = {
    "gradient": "backward",
    "gradient_weight": 1.0,
    "momentum": 0,
    "first_noise_share": 1.3,
    "last_noise_share": 0.7,
}
TASK_SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "inpaint": {
        "mcg": IMAGE_MCG | {"sigma_max": 1.0, "sigma_min": 0.01},
        "dds": {"sigma_max": 1.0},
    },
    "colorize": {
        "mcg": IMAGE_MCG | {"sigma_max": 0.25, "sigma_min": 0.007},
        "mcg-pc": {"guide_corrector": True},
    },
}


def task_solver(task: str, method: str, preset: str, settings: Mapping[str, Any] | None) -> Solver:
    if task not in TASK_SETTINGS:
        raise InputError(f"unknown task {task!r}; {suggestion(task, TASK_SETTINGS)}")
    samplers = [name for name, entry in METHODS.items() if entry.uses_prior]
    if method not in samplers:
        raise InputError(f"{method!r} is no diffusion sampler; {suggestion(method, samplers)}")
    values = {**TASK_SETTINGS[task].get(method, {}), **(settings or {})}
    return Solver.choose(method, preset, values, is_ct=False)


def task_problem(
    image: np.ndarray,
    missing: np.ndarray | None,
    device: torch.device,
    advance: Callable[[float], None] = lambda share: None,
) -> Problem:
    """Inpainting of (channels, rows, columns) in the solvers' units; with no mask, colorization."""
    x = torch.tensor(image, dtype=torch.float32, device=device)[None, None]
    if missing is None:
        colorization = Colorization(*image.shape[1:])
        return Problem(colorization(x), colorization, advance=advance)
    operator = Inpainting(torch.tensor(missing, device=device), len(image))
    guess = smoothly_filled(operator(x[0]), operator(torch.ones_like(x[0])))[None]
    return Problem(operator(x), operator, advance=advance, guess=guess)


def solution(
    problem: Problem, solver: Solver, prior: Denoiser, seed: int, sample: int, key: int = 0
) -> torch.Tensor:
    def solve(run: int) -> torch.Tensor:
        return solver(problem, prior, Noise(seed, run, [key]))

    runs = range(sample * solver.runs, (sample + 1) * solver.runs)
    x = torch.stack([solve(run) for run in runs]).mean(dim=0)
    if not x.isfinite().all():
        raise InputError(f"{solver.name} diverged; check the prior and any --set")
    return x


def displayable(x: torch.Tensor, problem: Problem) -> np.ndarray:
    """One photograph within 0 to 1, brought there without undoing its fit to the data."""
    fitted = within_gamut(x) if isinstance(problem.operator, Colorization) else x
    return fitted.clamp(0, 1)[0, 0].cpu().numpy()
