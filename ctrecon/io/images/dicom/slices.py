"""The little that is kept of each slice's header: where it lies and how to decode it."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydicom import Dataset, Sequence, uid
from pydicom.multival import MultiValue

from ctrecon.grids import ImageGrid
from ctrecon.io.images.dicom.decoding.streams import is_lossy
from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.header import ATTENUATION, DEVIATION, MANUFACTURER, without_identity
from ctrecon.io.images.dicom.kinds import check_is_hu, image_type, is_hu
from ctrecon.io.images.dicom.parsing import Damaged, Parsed
from ctrecon.series import Plane, Units, Vector
from ctrecon.support.limits import MAX_SLICES, check_count

DIRECTION_TOLERANCE = 0.01
LARGEST_NUMBER = 1e30
PERCENT_IN_TEXT = re.compile(r"(\d+(?:\.\d+)?) ?(?:%|PC)")  # "75 %", or Siemens' "TP75PC"
FUNCTIONAL_GROUPS = (
    "CTReconstructionSequence",
    "CTXRayDetailsSequence",
    "CardiacSynchronizationSequence",
    "FrameContentSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "PlaneOrientationSequence",
    "PlanePositionSequence",
    "RealWorldValueMappingSequence",
    "RespiratorySynchronizationSequence",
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


class Phase(NamedTuple):
    """The tags that name a moment of the heartbeat, the breath or a dynamic study, or -1."""

    cardiac_percent: float
    respiratory_percent: float
    trigger_delay_ms: float
    temporal_position: float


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
    phase: Phase
    phase_hint: float  # may tell phases apart, but may also wander within one
    acquisition: tuple[Any, ...]  # what may differ between acquisitions of one series
    moment: tuple[str, float]  # sorts slices into the order in which they were made
    series_number: float
    description: str
    kernel: str
    lossy: bool
    burned_in: bool
    unspecified_units: bool
    rescale_assumed: bool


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
    if not encoding.syntax.is_encapsulated and not _is_padding(stored - needed, slices[0]):
        raise Damaged("it holds more pixels than its header says")
    return slices


def _is_padding(spare: int, piece: Slice) -> bool:
    """Spare bytes are to be ignored (PS3.5 8.1.1), unless they betray a wrong matrix."""
    rows, columns = piece.grid.shape
    sides = (side * piece.encoding.bits_allocated // 8 for side in (rows, columns))
    # One wrong side leaves whole lines over, and hardly makes a matrix square.
    wrong_side = rows != columns and any(spare % side == 0 for side in sides)
    return spare <= 1 or (spare < frame_bytes(piece) and not wrong_side)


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
                return list(value) if isinstance(value, MultiValue | Sequence | list) else [value]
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
    kind, units = image_type(parsed.dataset), _units(tags)
    check_is_hu(units, kind)
    is_our_map = encoding.ours and (ATTENUATION in kind or DEVIATION in kind)
    # Unsigned pixels cannot be HU as they are, so their intercept cannot be guessed.
    rescale_tags = "RescaleSlope", "RescaleIntercept", "ModalityLUTSequence"
    assumed = encoding.signed and not any(map(tags.values, rescale_tags))
    intercept = 0 if assumed else tags.number("RescaleIntercept")
    slope = 1 if assumed else tags.number("RescaleSlope")
    if slope == 0:
        raise Damaged("its RescaleSlope is zero")
    shape = int(tags.number("Rows")), int(tags.number("Columns"))
    grid = _shared(ImageGrid(*shape, *tags.numbers("PixelSpacing", 2)))
    plane = _plane(tags, grid, frame + 1 if encoding.frames > 1 else None)
    origin = Origin(
        tags.text("PatientID"),
        tags.text("PatientName"),
        tags.text("StudyInstanceUID"),
        tags.text("SeriesInstanceUID"),
        tags.text("FrameOfReferenceUID"),
        "attenuation" if encoding.ours and ATTENUATION in kind else "hu",
    )
    phase = Phase(
        tags.number("NominalPercentageOfCardiacPhase", -1),
        tags.number("NominalPercentageOfRespiratoryPhase", -1),
        tags.number("NominalCardiacTriggerDelayTime", -1),
        tags.number("TemporalPositionIndex", tags.number("TemporalPositionIdentifier", -1)),
    )
    acquisition = (
        tags.number("FrameAcquisitionNumber", tags.number("AcquisitionNumber", 0)),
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
        intercept=intercept,
        origin=_shared(origin),
        grid=grid,
        plane=plane,
        phase=_shared(phase),
        phase_hint=_phase_hint(tags),
        acquisition=_shared(acquisition),
        moment=(time, tags.number("InstanceNumber", 0)),
        series_number=tags.number("SeriesNumber", 0),
        description=_shared(_showable(tags, "SeriesDescription")),
        kernel=_shared(_showable(tags, "ConvolutionKernel")),
        lossy=tags.text("LossyImageCompression") == "01"
        or is_lossy(parsed.stream_head, encoding.syntax),
        burned_in=tags.text("BurnedInAnnotation").upper() == "YES",
        unspecified_units=bool(units) and not is_hu(units) and not is_our_map,
        rescale_assumed=assumed,
    )


def _units(tags: _Tags) -> str:
    """RescaleType or, where that says nothing, the units of a real-world value mapping."""
    units = tags.text("RescaleType")
    if units.upper() in ("", "US"):
        mappings = tags.datasets + tags.values("RealWorldValueMappingSequence")
        code = _Tags(_Tags(mappings).values("MeasurementUnitsCodeSequence")).text("CodeValue")
        units = code.replace("[hnsf'U]", "HU") or units
    return "".join(filter(str.isprintable, units))


def _phase_hint(tags: _Tags) -> float:
    text = " ".join(map(tags.text, ("ScanOptions", "ImageComments", "SeriesDescription")))
    percent = PERCENT_IN_TEXT.search(text)
    return float(percent[1]) if percent else tags.number("TriggerTime", 0)


def _plane(tags: _Tags, grid: ImageGrid, frame_number: int | None) -> Plane:
    across, down = _directions(tuple(tags.numbers("ImageOrientationPatient", 6)))
    corner = Plane((0, 0, 0), across, down).first_pixel_mm(grid)
    center = _vector(tags.numbers("ImagePositionPatient", 3) - corner)
    thickness = tags.number("SliceThickness", 0)
    source = tags.text("SOPInstanceUID") or None, _shared(tags.text("SOPClassUID")) or None
    return Plane(center, across, down, thickness if thickness > 0 else None, *source, frame_number)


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
    """Free text without control characters or the patient's identity."""
    text = "".join(letter for letter in tags.text(keyword)[:64] if letter.isprintable())
    return without_identity(text, tags.text) if text else ""
