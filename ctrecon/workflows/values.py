"""What the public functions take in place of a path, and the result that they hand each other."""

import io
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ctrecon.errors import InputError
from ctrecon.evaluation.lesion_check import LesionCheck
from ctrecon.evaluation.sheets import Shown, slice_sheet
from ctrecon.intake.choice import Source, open_series
from ctrecon.io.images.series_files import is_bare, read_series
from ctrecon.options.declaring import PathLike
from ctrecon.options.scan import Placement
from ctrecon.scan import Scan
from ctrecon.series import Series, Stack
from ctrecon.support.notes import notes
from ctrecon.volumes.destination import is_deviation_map

SLICES_IN_A_NOTEBOOK = 3
LEAST_HU_RANGE = 5


@dataclass(frozen=True)
class Reconstruction:
    """`numpy.asarray` gives its HU, and Jupyter shows it as a picture.

    series: The slices, which are the mean of the samples.
    deviation: Each pixel's expected error, if there were several samples.
    relative_residual: Each slice's |y - Ax| / |y|.
    check: What `check=True` found.
    """

    series: Series
    deviation: Series | None
    relative_residual: np.ndarray
    check: LesionCheck | None = None

    @property
    def images(self) -> Stack:
        return self.series.images

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.series, dtype)

    def __repr__(self) -> str:
        made = ", ".join(
            [self.series.provenance.label, *["with deviation"] * (self.deviation is not None)]
        )
        return f"<Reconstruction: {self.series.extent}, {made}>"

    def _repr_png_(self) -> bytes:
        shown, picture = (
            Shown(self.series.provenance.label, self.series, self.deviation),
            io.BytesIO(),
        )
        slice_sheet([shown], most=SLICES_IN_A_NOTEBOOK).savefig(picture, format="png")
        return picture.getvalue()


Images = PathLike | Series | Reconstruction | Stack | np.ndarray | Tensor


def plain(source: object, name: str) -> Source:
    """An array is copied, since it is read only when its slices are asked for."""
    if isinstance(source, str | os.PathLike):
        return Path(source)
    if isinstance(source, Reconstruction | Series):
        return source if isinstance(source, Series) else source.series
    if isinstance(source, Tensor):
        source = source.detach().cpu()
        source = (source.float() if source.is_floating_point() else source).numpy()
    if isinstance(source, np.ma.MaskedArray):
        raise InputError(f"{name} is a masked array; fill it first, as with .filled(-1000)")
    if isinstance(source, np.ndarray | Stack):
        return np.array(source)
    cure = "; reconstruct it first" if isinstance(source, Scan) else ""
    raise InputError(
        f"{name} must be a path, a Series, a result of reconstruct, or an array or tensor of "
        f"(slices, rows, columns), and is a {type(source).__name__}{cure}"
    )


def opened(source: Source, placement: Placement, number: int | None = None) -> Series:
    """For showing and scoring, where a bare array's pixels may be of any size.

    Several sources share the `placement`, so it goes only to one that cannot do without.
    """
    if isinstance(source, Series):
        return source
    try:
        series = read_series(source, series=number, pixel_size_mm=1 if is_bare(source) else None)
    except InputError:
        if not placement.given & Placement.model_fields.keys():
            raise
        series = open_series(source, placement, number)
    # An array does not say its units, but no scale of HU is this small.
    if is_bare(source) and 0 < np.abs(series.images[len(series) // 2]).max() < LEAST_HU_RANGE:
        return replace(series, units="attenuation")
    return series


def warn_of_deviation_maps(*sources: object) -> None:
    for path in filter(is_deviation_map, paths_among(*sources)):
        notes.warning("%s is named like a deviation map, whose scores mean nothing", path)


def paths_among(*values: object) -> list[Path]:
    return [Path(value) for value in values if isinstance(value, str | os.PathLike)]
