"""A baseline's weights: storing them, and finding those that fit a scan."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.io.models.weights import checksum, load_tensors, read_card, read_weights, write_weights
from ctrecon.operators.linear import Operator
from ctrecon.operators.transform import Radon
from ctrecon.priors.networks import place, seeded
from ctrecon.solvers.supervised.cgan import Cgan
from ctrecon.solvers.supervised.generator import Generator, Shape
from ctrecon.solvers.supervised.sin_4c_prn import Sin4cPrn
from ctrecon.solvers.supervised.views import DENSE_VIEWS, unit_scan
from ctrecon.support.tables import Table

Baseline = Cgan | Sin4cPrn
BASELINES: dict[str, type[Baseline]] = {"cgan": Cgan, "sin-4c-prn": Sin4cPrn}
# In radians, or as a share of a pixel.
GEOMETRY_TOLERANCE = 1e-4


class BaselineCard(Table):
    network: dict[str, Any]
    credit: str = ""
    training: dict[str, Any] = Field(default_factory=dict)


def baseline_shape(values: dict[str, Any]) -> Shape:
    options = dict(values)
    kind = options.pop("kind")
    return Shape.parse(options, f"network {kind}")


def build_baseline(values: dict[str, Any], *, seed: int = 0) -> Baseline:
    with seeded(seed):
        return BASELINES[values["kind"]](baseline_shape(values))


class Trained:
    """A baseline that is ready to run."""

    def __init__(self, network: Baseline, card: BaselineCard, device: torch.device) -> None:
        self.card, self.sha256 = card, checksum(network.state_dict())
        self.network = copy.deepcopy(network).eval().requires_grad_(False)
        place(self.network, device)

    @property
    def generators(self) -> list[Generator]:
        return [part for part in self.network.modules() if isinstance(part, Generator)]

    def sinograms(self, y: Tensor, operator: Operator) -> Tensor:
        """The measurement in the network's units."""
        shape = self.network.shape
        if scan_shape(operator, self.card.network["kind"]) != (shape.views, shape.size):
            raise InputError(f"these weights are for {shape.views} views at {shape.size} pixels")
        assert isinstance(operator, Radon)
        return y[:, None].float() / operator.grid.extent_mm[0]


def scan_shape(operator: Operator, method: str) -> tuple[int, int]:
    """The views and matrix of a scan that the baselines can be trained for."""
    if isinstance(operator, Radon):
        grid, geometry = operator.grid, operator.geometry
        known = unit_scan(grid.rows, geometry.views)[1]
        lengths = grid.row_spacing_mm, grid.column_spacing_mm, geometry.detector_spacing_mm
        differences = [
            *np.subtract(geometry.angles_rad, known.angles_rad),
            np.ptp(lengths) / grid.pixel_size_mm,
            geometry.center_offset_mm / grid.pixel_size_mm,
        ]
        if (
            (geometry.fan, geometry.detectors, grid.columns) == (None, known.detectors, grid.rows)
            and not geometry.turns_rad
            and DENSE_VIEWS % geometry.views == 0
            and np.abs(differences).max() < GEOMETRY_TOLERANCE
        ):
            return geometry.views, grid.rows
    raise InputError(
        f"{method} needs a square image and a parallel scan as `simulate` makes it, with a number "
        f"of views that divides {DENSE_VIEWS}; choose another method"
    )


def find_trained(
    method: str, weights: Path | None, operator: Operator, device: torch.device
) -> Trained:
    """From a file, or from a folder of files or of training runs."""
    views, size = scan_shape(operator, method)
    wanted = {"kind": method, "views": views, "size": size}
    found = [
        path
        for path in _candidates(weights)
        if wanted.items() <= dict(read_card(path).get("network", {})).items()
    ]
    if not found:
        raise InputError(
            f"{method} has no weights for {views} views at {size} pixels"
            f"{f' in {weights}' if weights else ''}; point --weights at some, or train them: "
            f"ctrecon train training/{method}.toml --data DATA.h5 --out RUN "
            f"--set network.views={views} --set network.size={size}"
        )
    if len(found) > 1:
        raise InputError(f"both {found[0]} and {found[1]} fit this scan; keep one in {weights}")
    return Trained(*read_baseline(found[0]), device)


def _candidates(weights: Path | None) -> list[Path]:
    if weights is None or not weights.is_dir():
        return [weights] if weights else []
    files = {*weights.glob("*.safetensors"), *weights.glob("*/*.safetensors")}
    superseded = {path.with_stem("last") for path in files if path.stem == "best"}
    return sorted(files - superseded)


def read_baseline(path: Path) -> tuple[Baseline, BaselineCard]:
    tensors, values = read_weights(path)
    card = BaselineCard.parse(values, str(path))
    with torch.device("meta"):
        network = build_baseline(card.network)
    load_tensors(network, tensors, path)
    return network, card


def write_baseline(path: Path, network: Baseline, card: BaselineCard) -> None:
    """Kernels are stored as float16, which halves the file."""
    tensors = {name: t.half() if t.ndim == 4 else t for name, t in network.state_dict().items()}
    write_weights(path, tensors, card.model_dump(mode="json"))
