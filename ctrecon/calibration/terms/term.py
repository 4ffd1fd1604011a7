"""One value of the scanner's model, and the evidence that it takes to change it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ctrecon.calibration.agreement.probe import Probe


@dataclass(frozen=True)
class Term:
    """
    name: Its field of `Calibration`.
    usual: Its value unless the data call for another.
    says: The line that reports another value. If it `is_stated`, the run stops with that line.
    step: The least change that matters. Without one it is a switch, which `usual` has off.
    bounds: What it can be. A value that ends at one of them does not enter.
    starts: Values that are worth trying when the usual one is far from right: a few, or a row.
    gain: The factor by which it must shrink the misfit.
    simpler: Values of any fields that are likelier than a fitted one, if they fit as well. One
        that has no need of this term is reported by its own term, and contradicts nothing.
    can_loosen: Some of its values leave the views so free that anything fits.
    required: If there is no usual value worth having: how to stop when the data cannot tell.
    """

    name: str
    usual: Any
    says: Callable[[Any], str]
    step: float = 0.0
    bounds: tuple[float, float] = (0.0, 1.0)
    starts: Callable[[Probe], Iterable[Any]] = lambda _: ()
    gain: float = 1.5
    simpler: Callable[[float], Iterable[Mapping[str, Any]]] = lambda _: ()
    is_stated: bool = False
    can_loosen: bool = False
    required: str = ""
