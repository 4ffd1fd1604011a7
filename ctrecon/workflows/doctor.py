"""`ctrecon doctor`."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ctrecon.geometry import FanBeam, covering_geometry, even_angles_rad
from ctrecon.grids import ImageGrid
from ctrecon.io.images.decoders import dicom_decoders
from ctrecon.operators.backends import has_astra, radon
from ctrecon.operators.cuda import trial
from ctrecon.operators.transform import Radon
from ctrecon.support.devices import best_device
from ctrecon.support.resample import resize

GRID = ImageGrid(256, 256, 1.5, 1.5)
DISC_X_MM, DISC_Y_MM, DISC_RADIUS_MM = 60.0, 33.0, 45.0
EXACT_ADJOINT, UNMATCHED_ADJOINT = 1e-4, 0.3
SCALE_TOLERANCE, SHIFT_TOLERANCE_DETECTORS = 0.01, 0.25
TIMED_PAIRS = 5


@dataclass(frozen=True)
class ProjectorCheck:
    """Errors against a disc's analytic sinogram, and the time of a projection and its adjoint."""

    name: str
    adjoint_error: float = math.nan
    scale_error: float = math.nan
    shift_detectors: float = math.nan
    milliseconds: float = math.nan
    problem: str = ""


@dataclass(frozen=True)
class Diagnosis:
    """`unused_gpu` says why torch cannot use a GPU that the machine or the Slurm job has."""

    projectors: list[ProjectorCheck]
    decoders: dict[str, list[str]]
    unused_gpu: str = ""

    @property
    def healthy(self) -> bool:
        problems = self.unused_gpu, *(check.problem for check in self.projectors)
        return all(self.decoders.values()) and not any(problems)


def doctor() -> Diagnosis:
    """Check every backend on every device, and list the decoders of each DICOM compression."""
    checks = []
    for device in _devices():
        with_astra = has_astra() and device != "mps"
        for backend in ["torch", *(["astra"] if with_astra else [])]:
            for beam, fan in {"parallel": None, "fan": FanBeam(600, 400)}.items():
                name = f"{backend} on {device}, {beam}"
                geometry = covering_geometry(GRID, even_angles_rad(18, 360 if fan else 180), fan)
                try:
                    operator = radon(GRID, geometry, backend=backend, device=device)
                    checks.append(check_projector(name, operator, device))
                except Exception as error:  # a broken driver is what this command is there to find
                    checks.append(
                        ProjectorCheck(name, problem=str(error).partition("\n")[0] or "crash")
                    )
        if device.startswith("cuda") and trial.has_triton():
            for beam, cone in {"slices": False, "cone": True}.items():
                problem = trial.fault(torch.device(device), cone)
                checks.append(ProjectorCheck(f"triton on {device}, {beam}", problem=problem))
    return Diagnosis(checks, dicom_decoders(), unused_gpu=best_device()[1])


def check_projector(name: str, operator: Radon, device: str = "cpu") -> ProjectorCheck:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(GRID.shape, generator=generator).to(device)
    # With y = A x, the two sides are large, so their ratio is steady.
    y = operator(x)
    adjoint_error = abs(float((x * operator.T(y)).sum() / (y * y).sum()) - 1)

    angle, distance = operator.geometry.lines()
    miss = distance - DISC_X_MM * np.cos(angle) - DISC_Y_MM * np.sin(angle)
    exact = 2 * np.sqrt((DISC_RADIUS_MM**2 - miss**2).clip(min=0))
    found = operator(torch.from_numpy(_disc()).to(device)).cpu().numpy()
    scale_error = abs(float(found.sum() / exact.sum()) - 1)
    centroids = [rays @ np.arange(rays.shape[1]) / rays.sum(axis=1) for rays in (found, exact)]
    shift = float(np.abs(centroids[0] - centroids[1]).max())

    started = time.perf_counter()
    for _ in range(TIMED_PAIRS):
        operator.T(operator(x)).sum().item()
    milliseconds = (time.perf_counter() - started) * 1000 / TIMED_PAIRS

    unmatched = operator.backend == "astra" and device != "cpu"
    passed = {
        "adjoint": adjoint_error <= (UNMATCHED_ADJOINT if unmatched else EXACT_ADJOINT),
        "scale": scale_error <= SCALE_TOLERANCE,
        "orientation": shift <= SHIFT_TOLERANCE_DETECTORS,
    }
    problem = ", ".join(f"wrong {what}" for what, right in passed.items() if not right)
    return ProjectorCheck(name, adjoint_error, scale_error, shift, milliseconds, problem)


def _disc() -> np.ndarray:
    fine = GRID.resized(4 * GRID.rows)
    axis = (np.arange(fine.rows) - (fine.rows - 1) / 2) * fine.pixel_size_mm
    inside = np.hypot(axis - DISC_X_MM, -axis[:, None] - DISC_Y_MM) <= DISC_RADIUS_MM
    return resize(inside.astype(np.float32), GRID.shape)


def _devices() -> Iterator[str]:
    yield "cpu"
    if torch.cuda.is_available():  # the count includes GPUs whose driver torch cannot use
        yield from (f"cuda:{index}" for index in range(torch.cuda.device_count()))
    if torch.backends.mps.is_available():
        yield "mps"
