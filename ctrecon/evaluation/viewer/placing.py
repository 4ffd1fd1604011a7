"""Giving several series the same slices and field of view, so that one pixel is one place."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctrecon.errors import InputError
from ctrecon.evaluation.pairing import paired
from ctrecon.evaluation.viewer.interpolation import interpolated, slices_near
from ctrecon.series import Series

# As near as two files that hold one slice may put it.
SAME_PLACE_MM = 0.2
SAME_EXTENT = 1e-3


class Given(NamedTuple):
    """A series, and its name in messages. That of a bare array has a made-up place."""

    name: str
    series: Series
    is_bare: bool


class Placed(NamedTuple):
    """`remark` says what was done or assumed to put it there."""

    series: Series
    remark: str = ""
    is_interpolated: bool = False


@dataclass(frozen=True)
class Frame:
    """The `first` result's place. `chosen` counts in the `lead`: the reference, or that result."""

    lead: Given
    first: Given
    chosen: Sequence[int]
    may_interpolate: bool

    @property
    def is_bare(self) -> bool:
        return self.first.is_bare and self.lead.is_bare

    @cached_property
    def series(self) -> Series:
        """A bare array lies where its reference does."""
        with _naming(self.first.name):
            return self._part if self.first.is_bare else self._narrowed(self.first)

    @property
    def slice_numbers(self) -> Sequence[int]:
        """As --slices counts them, if they are the lead's."""
        own, leads = (
            np.array([plane.center_mm for plane in each.planes])
            for each in (self.series, self.lead.series)
        )
        normal = self.series.planes[0].normal
        distances = np.abs((own @ normal)[:, None] - leads @ normal)
        is_matched = ((distances < SAME_PLACE_MM).sum(axis=1) == 1).all()
        if is_matched and _share_space(self.series, self.lead.series):
            return distances.argmin(axis=1).tolist()
        return self.chosen if len(self.chosen) == len(own) else range(len(own))

    def place(self, each: Given) -> Placed:
        """It keeps its own matrix, unless it has to be interpolated."""
        frame, by_position = self.series, not (each.is_bare or self.is_bare)
        with _naming(each.name):
            if self.may_interpolate and _lies_elsewhere(each.series, frame):
                remark = (
                    "Its slices or its field of view are not the first result's, so it was "
                    "resampled at their positions, which lowers its noise. It is blank where it "
                    "has no data."
                )
                onto = frame.resized(self.first.series.grid.shape)
                return Placed(interpolated(each.series, onto), remark, is_interpolated=True)
            series = paired(frame, self._narrowed(each), placed=by_position, name=each.name)
        is_assumed = not self.is_bare and (each.is_bare or series.planes != frame.planes)
        grid = frame.grid.resized(series.grid.shape)
        return Placed(
            replace(series, grid=grid, planes=frame.planes, header=frame.header),
            "It is taken to lie where the others do, slice by slice." if is_assumed else "",
        )

    @cached_property
    def _part(self) -> Series:
        return self.lead.series.select(self.chosen)

    def _narrowed(self, each: Given) -> Series:
        series, whole, part = each.series, self.lead.series, self._part
        if each.is_bare or self.lead.is_bare or series is whole:
            return series.select(self.chosen) if len(series) == len(whole) else series
        if len(part) < len(whole) and self.may_interpolate and _lies_elsewhere(series, part):
            return series.select(slices_near(series, part))
        return series.aligned_with(part) if len(series) > len(part) < len(whole) else series


def _share_space(one: Series, other: Series) -> bool:
    """What came from a bare sinogram is centred on the origin, for want of a true place."""
    off_origin = {any(each.planes[0].center_mm[:2]) for each in (one, other)}
    return one.is_placed and other.is_placed and len(off_origin) == 1


def _lies_elsewhere(series: Series, frame: Series) -> bool:
    if not _share_space(series, frame):
        return False
    try:
        extents = zip(series.aligned_with(frame).grid.extent_mm, frame.grid.extent_mm, strict=True)
    except InputError:
        return True
    return not all(math.isclose(*pair, rel_tol=SAME_EXTENT) for pair in extents)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).partition("; ")[0]  # what follows is the cure for `evaluate`
        raise InputError(
            f"{name} does not go with the others: {cause}. Each must hold the first result's "
            "slices, and an array those alone or all of the reference's; check --slices"
        ) from None
