"""What a search for CT series finds."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctrecon.grids import ImageGrid
from ctrecon.io.images.dicom.decoding.pixels import PixelReader, damage_error
from ctrecon.io.images.dicom.decoding.streams import MAYBE_LOSSY_SYNTAXES
from ctrecon.io.images.dicom.header import kept_header, without_identity
from ctrecon.io.images.dicom.parsing import parse, quietly
from ctrecon.io.images.dicom.slices import Slice
from ctrecon.io.images.dicom.strays import differing_uids
from ctrecon.series import EvenStack, Series, Stack
from ctrecon.support.limits import MAX_SLICES, check_count
from ctrecon.support.notes import notes

GAP_RATIO = 1.5
UNEVEN_SHARE = 0.05
SMALLEST_TILT_DEG = 0.1


class Skipped(NamedTuple):
    name: str
    reason: str


def count_reasons(skipped: Iterable[Skipped]) -> str:
    """How many files were left out and why, without their names, which may identify a patient."""
    counts = Counter(reason for _, reason in skipped)
    return "; ".join(f"{reason} ({count})" for reason, count in counts.most_common())


@dataclass(frozen=True)
class FoundSeries:
    """One stack of slices. `patient` is a running number, and `damage` the files it has lost."""

    number: int
    patient: int
    description: str
    pieces: tuple[Slice, ...] = field(repr=False)
    damage: tuple[Skipped, ...] = field(repr=False)

    @property
    def slices(self) -> int:
        return len(self.pieces)

    @property
    def grid(self) -> ImageGrid:
        return self.pieces[0].grid

    @property
    def kernel(self) -> str:
        return self.pieces[0].kernel

    @property
    def warnings(self) -> list[str]:
        found = list(_placement_warnings(self.pieces))
        if self.damage:
            found.insert(0, f"{len(self.damage)} damaged file(s), so it cannot be loaded")
        if (acquisitions := len({piece.acquisition[0] for piece in self.pieces})) > 1:
            found.append(f"joins {acquisitions} acquisitions that do not overlap")
        if (phases := len({piece.phase[:2] for piece in self.pieces})) > 1:
            found.append(f"joins {phases} cardiac or respiratory phases that do not overlap")
        if any(piece.lossy for piece in self.pieces):
            found.append("lossy compression")
        return found + self.assumptions

    @property
    def assumptions(self) -> list[str]:
        """The warnings that say what was taken on trust."""
        found = []
        if tags := differing_uids(self.pieces):
            found.append(f"each slice has its own {tags}; they were joined by their positions")
        if any(piece.rescale_assumed for piece in self.pieces):
            found.append(
                "it has no RescaleSlope and RescaleIntercept, so its values are taken as HU"
            )
        if any(piece.unspecified_units for piece in self.pieces):
            found.append("its RescaleType is unspecified, so its values are taken as HU")
        return found

    def note_warnings(self) -> None:
        for warning in self.warnings:
            notes.warning("Series %d: %s", self.number, warning)

    def load(self) -> Series:
        """The series, with pixels that are decoded when a slice is asked for."""
        if self.damage:
            raise damage_error(*self.damage[0])
        check_count(self.slices, MAX_SLICES, "slices in a series")
        pieces, reader = self.pieces, PixelReader()
        try:
            with quietly():
                source = parse(pieces[0].entry).dataset
                if any(piece.lossy for piece in pieces):
                    source.LossyImageCompression = "01"
                elif any(piece.encoding.syntax in MAYBE_LOSSY_SYNTAXES for piece in pieces):
                    source.pop("LossyImageCompression", None)
                if any(piece.burned_in for piece in pieces):
                    source.BurnedInAnnotation = "YES"
                header = kept_header(source)
                comments = without_identity(str(source.get("ImageComments", "")), source.get)
                record = f"{source.get('DerivationDescription', '')}\n{comments}"
        except Exception as error:  # parsers raise all kinds on damaged bytes
            raise damage_error(pieces[0].entry.name, "its header cannot be read") from error
        images = Stack((self.slices, *self.grid.shape), lambda index: reader.image(pieces[index]))
        planes = tuple(piece.plane for piece in pieces)
        series = Series(images, self.grid, planes, header, pieces[0].origin.units)
        return series.with_record(record) if pieces[0].encoding.ours else series


@dataclass(frozen=True)
class Survey:
    series: list[FoundSeries]
    skipped: list[Skipped]

    def note_skipped(self) -> None:
        if self.skipped:
            notes.info("Skipped %d file(s): %s", len(self.skipped), count_reasons(self.skipped))


def _placement_warnings(pieces: tuple[Slice, ...]) -> Iterator[str]:
    if len(pieces) < 2:
        return
    fit = EvenStack.fit([piece.plane for piece in pieces])
    centers = np.array([piece.plane.center_mm for piece in pieces])
    normal = pieces[0].plane.normal
    steps = np.diff(centers @ normal)
    usual = np.quantile(steps, 0.5, method="lower")
    if gaps := np.count_nonzero(steps > GAP_RATIO * usual):
        yield f"{gaps} gap(s) of up to {steps.max():.4g} mm among slices {usual:.4g} mm apart"
    elif np.ptp(steps) > UNEVEN_SHARE * usual and not fit.is_even:
        yield f"uneven slice spacing, from {steps.min():.4g} to {steps.max():.4g} mm"
    travel = centers[-1] - centers[0]
    tilt = math.degrees(math.atan2(math.hypot(*np.cross(travel, normal)), travel @ normal))
    if tilt > SMALLEST_TILT_DEG and not fit.is_straight:
        yield f"gantry tilt of {tilt:.1f} degrees"
