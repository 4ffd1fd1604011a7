"""The little that is kept of each slice's header: where it lies and how to decode it."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from pydicom import Dataset, uid
from pydicom.multival import MultiValue

from ctrecon.geometry import ImageGrid
from ctrecon.io.dicom.entries import Entry
from ctrecon.io.dicom.header import ATTENUATION, MANUFACTURER
from ctrecon.io.dicom.kinds import image_type
from ctrecon.io.dicom.parsing import Damaged, Parsed, Unwanted
from ctrecon.limits import MAX_SLICES, check_count
from ctrecon.series import Plane, Units, Vector

DIRECTION_TOLERANCE = 0.01
LARGEST_NUMBER = 1e30
NOT_CT_NUMBERS = {"ED", "EDW", "HU_MOD", "MGML", "OD", "PCT", "Z_EFF"}
LOSSY_SYNTAXES = {uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless}
FUNCTIONAL_GROUPS = (
    "CTReconstructionSequence",
    "CTXRayDetailsSequence",
    "FrameContentSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "PlaneOrientationSequence",
    "PlanePositionSequence",
)

T = TypeVar("T")


@dataclass(frozen=True, slots=True, repr=False)
class Origin:
    """Whose slice it is and which series it belongs to. The patient's fields are never shown."""

    patient_id: str
    patient_name: str
    study_uid: str
    series_uid: str
    frame_of_reference_uid: str
    units: Units


@dataclass(frozen=True, slots=True)
class Encoding:
    syntax: uid.UID
    frames: int
    bits_allocated: int
    bits_stored: int
    signed: bool
    padding: tuple[int, int] | None
    ours: bool


@dataclass(frozen=True, slots=True)
class Slice:
    entry: Entry
    pixels: range
    frame: int
    encoding: Encoding
    slope: float
    intercept: float
    origin: Origin
    grid: ImageGrid
    plane: Plane
    phase: tuple[Any, ...]  # what may differ between acquisitions of one series
    moment: tuple[str, float]  # sorts slices into the order in which they were made
    series_number: float
    description: str
    kernel: str
    lossy: bool
    unspecified_units: bool


def read_slices(entry: Entry, parsed: Parsed) -> list[Slice]:
    """One slice for each frame of a CT file."""
    dataset = parsed.dataset
    encoding = _shared(_encoding(parsed))
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence") or [Dataset()]
    if len(per_frame) != encoding.frames:
        raise Damaged("it does not give a position for each of its frames")
    common = _flatten((dataset.get("SharedFunctionalGroupsSequence") or [Dataset()])[0])
    slices = [
        _slice(entry, parsed, frame, encoding, _Tags([*_flatten(groups), *common, dataset]))
        for frame, groups in enumerate(per_frame)
    ]
    stored, needed = len(slices[0].pixels), encoding.frames * frame_bytes(slices[0])
    if not stored or (not encoding.syntax.is_encapsulated and stored < needed):
        raise Damaged("its pixels are cut short")
    if not encoding.syntax.is_encapsulated and stored > needed + 1:
        raise Damaged("it holds more pixels than its header says")
    return slices


def frame_bytes(piece: Slice) -> int:
    return piece.grid.rows * piece.grid.columns * piece.encoding.bits_allocated // 8


class _Tags:
    """A frame's attributes, each from the first data set that has it."""

    def __init__(self, datasets: list[Dataset]) -> None:
        self.datasets = datasets

    def values(self, keyword: str) -> list[Any]:
        for dataset in self.datasets:
            value = dataset.get(keyword)
            if value is not None and value != "":
                return list(value) if isinstance(value, MultiValue | list) else [value]
        return []

    def text(self, keyword: str) -> str:
        return "/".join(map(str, self.values(keyword))).strip()

    def numbers(self, keyword: str, count: int) -> list[float]:
        try:
            numbers = [float(value) for value in self.values(keyword)]
        except ValueError:
            numbers = []
        if len(numbers) != count or not all(abs(number) < LARGEST_NUMBER for number in numbers):
            raise Damaged(f"it has no valid {keyword}")
        return numbers

    def number(self, keyword: str, default: float | None = None) -> float:
        try:
            return self.numbers(keyword, 1)[0]
        except Damaged:
            if default is None:
                raise
            return default


def _flatten(groups: Dataset) -> list[Dataset]:
    return [groups[name][0] for name in FUNCTIONAL_GROUPS if groups.get(name)]


@lru_cache(maxsize=256)
def _shared(value: T) -> T:
    """One copy of what is equal between slices, so that a long series stays small."""
    return value


def _encoding(parsed: Parsed) -> Encoding:
    tags = _Tags([parsed.dataset])
    if not parsed.syntax.is_transfer_syntax:
        raise Damaged("its transfer syntax is private or unknown")
    frames = int(tags.number("NumberOfFrames", 1)) or 1
    check_count(frames, MAX_SLICES, "frames")
    allocated, stored = int(tags.number("BitsAllocated")), int(tags.number("BitsStored"))
    if allocated not in (8, 16, 32) or not 1 <= stored <= allocated:
        raise Damaged("it has no valid BitsAllocated and BitsStored")
    if tags.number("HighBit", stored - 1) != stored - 1:
        raise Damaged("its HighBit does not match its BitsStored")
    signed = bool(tags.number("PixelRepresentation"))
    ours = tags.text("Manufacturer") == MANUFACTURER
    return Encoding(parsed.syntax, frames, allocated, stored, signed, _padding(tags, signed), ours)


def _padding(tags: _Tags, signed: bool) -> tuple[int, int] | None:
    ends = tags.values("PixelPaddingValue") + tags.values("PixelPaddingRangeLimit")
    # Scanners mix up the signed and unsigned forms: 63536 stands for -2000.
    ends = [(end + 2**15) % 2**16 - 2**15 if signed else end % 2**16 for end in ends]
    return (min(ends), max(ends)) if ends else None


def _slice(entry: Entry, parsed: Parsed, frame: int, encoding: Encoding, tags: _Tags) -> Slice:
    rescale_type = tags.text("RescaleType").upper()
    if rescale_type in NOT_CT_NUMBERS:
        raise Unwanted(f"a map of {rescale_type} values, not CT numbers")
    slope = tags.number("RescaleSlope")
    if slope == 0:
        raise Damaged("its RescaleSlope is zero")
    shape = int(tags.number("Rows")), int(tags.number("Columns"))
    grid = _shared(ImageGrid(*shape, *tags.numbers("PixelSpacing", 2)))
    plane = _plane(tags, grid)
    kind = image_type(parsed.dataset)
    origin = Origin(
        tags.text("PatientID"),
        tags.text("PatientName"),
        tags.text("StudyInstanceUID"),
        tags.text("SeriesInstanceUID"),
        tags.text("FrameOfReferenceUID"),
        "attenuation" if encoding.ours and ATTENUATION in kind else "hu",
    )
    phase = (
        tags.number("FrameAcquisitionNumber", tags.number("AcquisitionNumber", 0)),
        tags.number("TemporalPositionIndex", tags.number("TemporalPositionIdentifier", 0)),
        tags.text("StackID"),
        tags.number("KVP", 0),
        plane.thickness_mm or 0,
        kind,
    )
    time = tags.text("FrameAcquisitionDateTime") or (
        tags.text("AcquisitionDate") + tags.text("AcquisitionTime")
    )
    return Slice(
        entry=entry,
        pixels=parsed.pixels or range(0),
        frame=frame,
        encoding=encoding,
        slope=slope,
        intercept=tags.number("RescaleIntercept"),
        origin=_shared(origin),
        grid=grid,
        plane=plane,
        phase=_shared(phase),
        moment=(time, tags.number("InstanceNumber", 0)),
        series_number=tags.number("SeriesNumber", 0),
        description=_shared(_showable(tags, "SeriesDescription")),
        kernel=_shared(_showable(tags, "ConvolutionKernel")),
        lossy=tags.text("LossyImageCompression") == "01" or encoding.syntax in LOSSY_SYNTAXES,
        unspecified_units=origin.units == "hu" and rescale_type[:1] not in ("", "H"),
    )


def _plane(tags: _Tags, grid: ImageGrid) -> Plane:
    across, down = _directions(tuple(tags.numbers("ImageOrientationPatient", 6)))
    corner = Plane((0, 0, 0), across, down).first_pixel_mm(grid)
    center = _vector(tags.numbers("ImagePositionPatient", 3) - corner)
    thickness = tags.number("SliceThickness", 0)
    source = tags.text("SOPInstanceUID") or None, _shared(tags.text("SOPClassUID")) or None
    return Plane(center, across, down, thickness if thickness > 0 else None, *source)


@lru_cache(maxsize=256)
def _directions(cosines: tuple[float, ...]) -> tuple[Vector, Vector]:
    """The two directions made exactly orthonormal, as scanners round them."""
    across, down = axes = np.reshape(cosines, (2, 3))
    if not np.allclose(axes @ axes.T, np.eye(2), atol=2 * DIRECTION_TOLERANCE):
        raise Damaged("it has no valid ImageOrientationPatient")
    across = across / math.hypot(*across)
    down = down - (down @ across) * across
    return _vector(across), _vector(down / math.hypot(*down))


def _vector(values: np.ndarray) -> Vector:
    return float(values[0]), float(values[1]), float(values[2])


def _showable(tags: _Tags, keyword: str) -> str:
    """Free text without control characters or the patient's name, ID and birth date."""
    text = "".join(letter for letter in tags.text(keyword)[:64] if letter.isprintable())
    names = re.split(r"[\^=, ]", tags.text("PatientName"))
    for word in (tags.text("PatientID"), tags.text("PatientBirthDate"), *names):
        if len(word) > 1 and word.lower() in text.lower():
            whole_word = rf"(?<![^\W_]){re.escape(word)}(?![^\W_])"
            text = re.sub(whole_word, "*", text, flags=re.IGNORECASE)
    return text
