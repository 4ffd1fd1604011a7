"""A user's own method as a row of a benchmark: a function, or a folder of results."""

import inspect
import runpy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.evaluation.benchmarking.fingerprint import users_code
from ctrecon.io.files.versions import reading
from ctrecon.priors.sliced import SliceBySlice
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Method, Solver
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.support.tables import Table, suggestion

# In solver units. Metal reaches about 15.
LARGEST_VALUE = 100


@dataclass(frozen=True)
class OwnFunction:
    """`identity` changes with the file's text, the code that it imports, and the settings."""

    name: str
    function: Callable[..., Any]
    settings: Mapping[str, Any]
    identity: str

    @classmethod
    def load(cls, name: str, home: Path, settings: Mapping[str, Any]) -> Self:
        """Run the file of "FILE.py:FUNCTION", which lies in `home` unless its path is absolute."""
        file, _, wanted = name.rpartition(":")
        if not (path := home / file).is_file():
            raise InputError(f"function takes FILE.py:NAME, and {name!r} names no file in {home}")
        try:
            found = {key: v for key, v in runpy.run_path(str(path)).items() if callable(v)}
        except ImportError as error:
            raise InputError(f"{path} needs a package that is missing: {error}") from None
        if wanted not in found:
            raise InputError(f"{path} has no function {wanted!r}; {suggestion(wanted, found)}")
        try:
            inspect.signature(found[wanted]).bind(
                "y", "operator", "prior", **_asked(found[wanted], None, None) | dict(settings)
            )
        except TypeError as error:
            raise InputError(
                f"{name} must take (y, operator, prior, **settings): {error}"
            ) from None
        identity = digest(users_code(path), wanted, settings)
        return cls(name, found[wanted], settings, identity)

    @property
    def solver(self) -> Solver:
        """It runs as our own samplers do, on the same problem."""
        return Solver(self.name, Method(self._solve, Table, uses_prior=True), Table())

    def _solve(self, problem: Problem, prior: SliceBySlice, _: Table, noise: Noise) -> torch.Tensor:
        """The function sees everything in the shapes of the operator's own batch."""
        y, operator = problem.as_batch(problem.y).clone(), problem.operator
        variance = None if problem.variance is None else problem.as_batch(problem.variance).clone()
        keywords = _asked(self.function, variance, problem.coupling) | dict(self.settings)
        with torch.random.fork_rng():
            torch.manual_seed(noise.seed)
            x = self.function(y, operator, prior if operator.is_volume else prior.prior, **keywords)
        shape = len(y), *operator.image_shape
        found = tuple(x.shape) if hasattr(x, "shape") else type(x).__name__
        if found != shape or not (x := torch.as_tensor(x)).isfinite().all():
            raise InputError(
                f"{self.name} must return finite values of shape {tuple(shape)}, and gave {found}"
            )
        if x.abs().max() > LARGEST_VALUE:
            notes.warning("%s diverged, or did not return x = (HU + 1000) / 2000", self.name)
        return x.detach().to(problem.y).reshape(problem.shape)


def _asked(function: Callable[..., Any], variance: Any, coupling: Any) -> dict[str, Any]:
    offered = {"variance": variance, "coupling": coupling}
    return {name: offered[name] for name in offered.keys() & inspect.signature(function).parameters}


def read_own_result(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    if not path.exists():
        raise InputError(f"{path} does not exist; --export-scans writes the scans to reconstruct")
    with reading(path, "a NumPy array"):
        image = np.load(path).astype(np.float32).squeeze()
    if image.shape != tuple(side for side in shape if side > 1) or not np.isfinite(image).all():
        raise InputError(f"{path} must hold finite values of shape {shape}, not {image.shape}")
    return image.reshape(shape)
