"""Sparse-view CT reconstruction with a diffusion prior.

The names here are the public interface. They load on first use, since torch is slow to import.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ctrecon.errors import InputError
from ctrecon.version import VERSION as __version__

# Huge pages for torch's large tensors. Clearing small ones takes a fifth of a cone's time on Linux.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")

if TYPE_CHECKING:
    from ctrecon.geometry import ConeBeam as ConeBeam
    from ctrecon.geometry import FanBeam as FanBeam
    from ctrecon.geometry import ScanGeometry as ScanGeometry
    from ctrecon.grids import ImageGrid as ImageGrid
    from ctrecon.grids import VolumeGrid as VolumeGrid
    from ctrecon.operators import Operator as Operator
    from ctrecon.operators import radon as radon
    from ctrecon.operators.photographic import Colorization as Colorization
    from ctrecon.operators.photographic import Inpainting as Inpainting
    from ctrecon.priors import Denoiser as Denoiser
    from ctrecon.priors import load_prior as load_prior
    from ctrecon.scan import Scan as Scan
    from ctrecon.series import Series as Series
    from ctrecon.workflows.all_series import denoise_all as denoise_all
    from ctrecon.workflows.all_series import reconstruct_all as reconstruct_all
    from ctrecon.workflows.benchmark import benchmark as benchmark
    from ctrecon.workflows.calibrate import calibrate as calibrate
    from ctrecon.workflows.demo import demo as demo
    from ctrecon.workflows.denoise import denoise as denoise
    from ctrecon.workflows.doctor import doctor as doctor
    from ctrecon.workflows.evaluate import evaluate as evaluate
    from ctrecon.workflows.inspect import inspect as inspect
    from ctrecon.workflows.prepare import prepare as prepare
    from ctrecon.workflows.read_series import read_series as read_series
    from ctrecon.workflows.reconstruct import reconstruct as reconstruct
    from ctrecon.workflows.restore import restore as restore
    from ctrecon.workflows.sample import sample as sample
    from ctrecon.workflows.simulate import simulate as simulate
    from ctrecon.workflows.solve import solve as solve
    from ctrecon.workflows.train import train as train
    from ctrecon.workflows.view import view as view

_COMMANDS = (
    "benchmark demo doctor evaluate inspect prepare read_series reconstruct restore sample "
    "calibrate denoise simulate solve train view"
)
_HOMES = {name: f"workflows.{name}" for name in _COMMANDS.split()} | {
    "denoise_all": "workflows.all_series",
    "reconstruct_all": "workflows.all_series",
    "ConeBeam": "geometry",
    "FanBeam": "geometry",
    "ImageGrid": "grids",
    "ScanGeometry": "geometry",
    "VolumeGrid": "grids",
    "Operator": "operators",
    "Colorization": "operators.photographic",
    "Inpainting": "operators.photographic",
    "radon": "operators",
    "Denoiser": "priors",
    "load_prior": "priors",
    "Scan": "scan",
    "Series": "series",
}
__all__ = ["InputError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ctrecon' has no attribute {name!r}")
    return getattr(import_module(f"ctrecon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
