"""What each keyword that several commands share means, for `help()` and for `--help`."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from types import UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin

from ctrecon.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

MEANING = {
    "overwrite": "Replace an existing output.",
    "progress": "Is called with the work done and the total.",
    "seed": "Seeds all that is random.",
    "method": "mcg, mcg-pc, score-ct, dds, fbp, art, fista-tv, cgan, sin-4c-prn and more.",
    "preset": "fast, default or best.",
    "settings": "The method's settings to change, by name.",
    "device": "auto, cpu, cuda, cuda:1, mps and so on.",
    "backend": "The projector: auto, torch or astra.",
    "prior": "Weights, bundled-ncsnpp, a score_sde checkpoint or a diffusers model.",
    "prior_range": "The HU of black and white, for a prior that does not say.",
    "weights": "The weights of cgan and sin-4c-prn, or a folder of them.",
    "shard": "Do part k, from 0, of n: for job arrays. Under torchrun the command needs none.",
    "samples": "Give the mean of so many runs, and each pixel's expected error.",
    "volume": "Let close neighbouring slices inform each other.",
    "check": "Find how much of a faint lesion's contrast this scan keeps.",
    "series": "Which series, as `ctrecon inspect` numbers them.",
    "slices": "Which slices, from 0, such as 0,4,10:20. They keep the series' order.",
    "deidentify": "Drop the patient's identity.",
    "views": "Views to simulate or to keep; for a helix, a turn.",
    "size": "Pixels a side, or ROWSxCOLUMNS.",
    "ideal": "Data from the solver's own operator: the paper's setting.",
    "photons": "Photons per ray in air, for Poisson noise.",
    "geometry": "parallel (the default), fan, cone or helical.",
    "detector": "A fan's detector: flat (the default) or curved.",
    "arc_deg": "The views' arc. Default: 180, or 360 for a fan or a cone.",
    "angles_deg": "A list of angles in degrees.",
    "clockwise": "The angles grow clockwise, as the image is shown.",
    "source_distance_mm": "Source to centre.",
    "detector_distance_mm": "Centre to detector.",
    "detector_spacing_mm": "Between channels, on the detector itself.",
    "center_offset_mm": "The axis, from the detector's middle. A sinogram may take auto.",
    "pixel_size_mm": "For arrays, which do not say.",
    "slice_spacing_mm": "Of an array, or a cone's result.",
    "geometry_file": "RTK's geometry XML, or ASTRA's cone_vec table.",
    "detector_rows": "Rows to simulate. Default: enough for a cone, and 16 for a helix.",
    "row_spacing_mm": "Between rows, on the detector itself.",
    "row_offset_mm": "The source's plane, from the middle row.",
    "pitch": "The feed a turn, over the rows' height at the axis.",
    "depth": "Slices out, centred on the orbit.",
    "rotation_axis": "In a folder's pictures: vertical or horizontal. Default: found.",
    "kvp": "A tube's spectrum, which hardens in the patient.",
    "filtration_mm": "Aluminium in a kVp's beam. Default: 6. A bowtie's runs from middle to end.",
    "scatter": "Flat scatter, as a share of the signal behind the patient.",
    "gain_error": "The deviation of the channels' gains, as a share.",
    "detectors": "Channels in the row. Too few truncate the patient.",
    "units": "What a bare sinogram's images hold: hu or attenuation.",
    "water_attenuation_per_mm": "Per mm. Default: 0.0192.",
    "key": "The array to take from an HDF5 or .mat file.",
    "flat": "The values are counts: those in air, or auto.",
    "scale": "Multiplies a sinogram into line integrals.",
    "centering": "astra (the default), or skimage for an axis at pixel N // 2.",
    "channel_correction": "Mend channels that would draw rings.",
    "scatter_correction": "Estimate flat scatter and remove it.",
    "water_correction": "Undo beam hardening, by a kVp or a polynomial.",
    "binning": "Detectors to join. Default: those in a pixel.",
    "truncation_correction": "Model an object that is wider than the detector or the image.",
    "metal_correction": "Let rays through metal count for less.",
}


def documented(options: Iterable[inspect.Parameter] = ()) -> Callable[[Function], Function]:
    """Spell out a function's `**options`, add a line for each keyword that lacks one, and blame a
    wrong type for the TypeError that it causes."""

    def decorate(function: Function) -> Function:
        signature, text = inspect.signature(function), inspect.getdoc(function) or ""
        named = {name: p for name, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
        named |= {option.name: option for option in options if option.name not in named}
        own = re.findall(r"^(\w+): ", text, re.MULTILINE)
        lines = [f"{name}: {MEANING[name]}" for name in named if text and name not in own]

        @functools.wraps(function)
        def blaming(*values: Any, **keywords: Any) -> Any:
            try:
                return function(*values, **keywords)
            except (TypeError, AttributeError) as error:
                for name, value in signature.bind(*values, **keywords).arguments.items():
                    if name in named and not _fits(value, named[name]):
                        wanted, kind = _brief(named[name].annotation), type(value).__name__
                        raise InputError(f"{name} must be {wanted}, and is a {kind}") from error
                raise

        blaming.__doc__ = "\n".join([text, *lines])
        blaming.__signature__ = signature.replace(parameters=[*named.values()])  # type: ignore[attr-defined]
        return cast(Function, blaming)

    return decorate


def _fits(value: object, parameter: inspect.Parameter) -> bool:
    """By the outermost type alone."""
    annotation = parameter.annotation
    is_union = get_origin(annotation) in (Union, UnionType)
    kinds = [
        get_origin(each) or each for each in (get_args(annotation) if is_union else [annotation])
    ]
    if parameter.kind == parameter.VAR_POSITIONAL or not all(isinstance(k, type) for k in kinds):
        return True
    alike = {int: Integral, float: Real, tuple: tuple | list}
    return any(isinstance(value, alike.get(kind, kind)) for kind in kinds)


def _brief(annotation: object) -> str:
    return re.sub(r"\w+\.(?=\w)", "", inspect.formatannotation(annotation))
