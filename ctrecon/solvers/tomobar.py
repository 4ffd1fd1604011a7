"""FISTA-TV by the paper's own software: ToMoBAR with the CCPi regulariser, on the CPU."""

import contextlib
import io
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.operators.transform import Radon
from ctrecon.solvers.problem import Problem


def tomobar_fista(problem: Problem, steps: int, strength: float, inner_steps: int) -> Tensor:
    operator, library = _supported(problem), _import_tomobar()
    grid, geometry = operator.grid, operator.geometry
    angles = np.array(geometry.angles_rad)
    tools = library.RecToolsIR(geometry.detectors, 0, None, 0.0, angles, grid.rows, "LS", "cpu")
    # ToMoBAR would take ASTRA's `line` kernel, for which ideal data are not exact.
    astra, rays = library.astra, tools.Atools
    astra.projector.delete(rays.proj_id)
    rays.proj_id = astra.create_projector("linear", rays.proj_geom, rays.vol_geom)
    rays._forwproj, rays._backproj = _in_float32(rays._forwproj), _in_float32(rays._backproj)
    regularise = library.prox_regul

    def regularise_on_cpu(_tools: Any, image: np.ndarray, options: dict[str, Any]) -> Any:
        # CCPi wants "cpu" where ToMoBAR passes -1, and silently misreads float64.
        on_cpu = SimpleNamespace(Atools=SimpleNamespace(device_index="cpu"), nonneg_regul=1)
        return regularise(on_cpu, np.ascontiguousarray(image, np.float32), options)

    images = problem.zeros()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(astra.projector.delete, rays.proj_id)
        cleanup.enter_context(mock.patch.object(library, "prox_regul", regularise_on_cpu))
        sinograms = (problem.as_batch(problem.y) / grid.pixel_size_mm).float().cpu().numpy()
        for index in problem.track(range(len(sinograms)), lambda: images):
            sinogram = sinograms[index]
            data = {"projection_norm_data": sinogram, "data_axes_labels_order": ["angles", "detX"]}
            algorithm = {
                "iterations": steps,
                "lipschitz_const": tools.powermethod(data),
                "nonnegativity": True,
                "recon_mask_radius": None,
            }
            penalty = {"method": "FGP_TV", "regul_param": strength, "iterations": inner_steps}
            images.flatten(0, 1)[index] = torch.from_numpy(tools.FISTA(data, algorithm, penalty))
    return images


def _in_float32(project: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Under NumPy 2 ToMoBAR's iterate turns float64, which ASTRA refuses."""
    return lambda values: project(np.ascontiguousarray(values, np.float32))


def _supported(problem: Problem) -> Radon:
    operator = problem.operator
    if isinstance(operator, Radon):
        grid, geometry = operator.grid, operator.geometry
        lengths = grid.row_spacing_mm, grid.column_spacing_mm
        plain = (geometry.fan, geometry.center_offset_mm, grid.rows) == (None, 0, grid.columns)
        if plain and not geometry.turns_rad and np.allclose(lengths, geometry.detector_spacing_mm):
            return operator
    raise InputError(
        "ToMoBAR needs a square image and a centred parallel beam with detectors a pixel apart "
        "and equal angles in all slices; use engine=torch"
    )


def _import_tomobar() -> ModuleType:
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints what it lacks, and goes on
            from tomobar import methodsIR, regularisers
    except ImportError as error:
        raise InputError(
            f"ToMoBAR 2026.2 does not import ({error}); run `pip install 'astra-toolbox>=2.5'` and "
            "`pip install --no-deps tomobar==2026.2.0.0`, or use engine=torch"
        ) from None
    if not hasattr(regularisers, "FGP_TV"):
        raise InputError(
            "ToMoBAR needs the CCPi regulariser; build it as docs/install.md says, "
            "or use engine=torch"
        )
    return methodsIR
