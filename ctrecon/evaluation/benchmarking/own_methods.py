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
from ctrecon.evaluation.benchmarking.fingerprint import fingerprint
from ctrecon.io.files.versions import reading
from ctrecon.priors.denoiser import Denoiser
from ctrecon.solvers.problem import Problem
from ctrecon.support.digest import digest
from ctrecon.support.notes import notes
from ctrecon.support.tables import suggestion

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
            inspect.signature(found[wanted]).bind("y", "operator", "prior", **settings)
        except TypeError as error:
            raise InputError(
                f"{name} must take (y, operator, prior, **settings): {error}"
            ) from None
        identity = digest(path.read_bytes(), fingerprint(path), wanted, settings)
        return cls(name, found[wanted], settings, identity)

    def __call__(self, problem: Problem, prior: Denoiser, seed: int) -> torch.Tensor:
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            x = self.function(
                problem.as_batch(problem.y).clone(), problem.operator, prior, **self.settings
            )
        shape = 1, *problem.operator.image_shape
        found = tuple(x.shape) if hasattr(x, "shape") else type(x).__name__
        if found != shape or not (x := torch.as_tensor(x)).isfinite().all():
            raise InputError(
                f"{self.name} must return finite values of shape {tuple(shape)}, and gave {found}"
            )
        if x.abs().max() > LARGEST_VALUE:
            notes.warning("%s diverged, or did not return x = (HU + 1000) / 2000", self.name)
        return x.detach().to(problem.y).reshape(problem.shape)


def read_own_result(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    if not path.exists():
        raise InputError(f"{path} does not exist; --export-scans writes the scans to reconstruct")
    with reading(path, "a NumPy array"):
        image = np.load(path).astype(np.float32).squeeze()
    if image.shape != shape or not np.isfinite(image).all():
        raise InputError(f"{path} must hold finite values of shape {shape}, not {image.shape}")
    return image
