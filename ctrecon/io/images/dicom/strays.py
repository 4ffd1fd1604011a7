"""Rejoining a series whose slices an anonymiser gave a UID each."""

from collections.abc import Sequence

from ctrecon.io.images.dicom.slices import Slice
from ctrecon.io.images.dicom.stacks import by_geometry, by_height, grouped
from ctrecon.series import EvenStack

UID_FIELDS = {
    "SeriesInstanceUID": "series_uid",
    "StudyInstanceUID": "study_uid",
    "FrameOfReferenceUID": "frame_of_reference_uid",
}
FEWEST_JOINED = 3  # any two slices are evenly spaced


def differing_uids(slices: Sequence[Slice]) -> str:
    """The names of the UIDs that `slices` do not share."""
    return " and ".join(
        keyword
        for keyword, field in UID_FIELDS.items()
        if len({getattr(piece.origin, field) for piece in slices}) > 1
    )


def rejoined(strays: list[Slice]) -> list[list[Slice]]:
    """The stacks of lone slices that differ only in UIDs and lie evenly spaced in one line."""
    kin = grouped(strays, _kinship).values()
    stacks = (by_height(group) for family in kin for group in by_geometry(family))
    return [stack for stack in stacks if len(stack) >= FEWEST_JOINED and _is_regular(stack)]


def _kinship(piece: Slice) -> tuple[object, ...]:
    patient = piece.origin.patient_id, piece.origin.patient_name
    series = piece.series_number, piece.description, piece.origin.units
    return patient, series, piece.phase, piece.acquisition[1:]  # each rotation may have a number


def _is_regular(stack: list[Slice]) -> bool:
    fit = EvenStack.fit([piece.plane for piece in stack])
    return fit.step_mm > 0 and fit.is_even and fit.is_straight
