"""The files of a DICOM-CT-PD scan: their private tags, their order, and where their pixels are."""

import math
import struct
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.io.images.dicom.entries import Entry
from ctrecon.io.images.dicom.kinds import holds_projection
from ctrecon.io.images.dicom.parsing import UNDEFINED_LENGTH, Parsed, Unwanted, parse, quietly
from ctrecon.io.scans.formats.view_names import visible

SYNTAX, SERIES_UID, PHOTONS = 0x00020010, 0x0020000E, 0x70331065
# Each number's tag, its VR where the file names none, and its place among the tag's values.
NUMBERS = {
    "instance number": (0x00200013, "IS", 0),
    "stored rows": (0x00280010, "US", 0),
    "stored columns": (0x00280011, "US", 0),
    "bits a pixel": (0x00280100, "US", 0),
    "pixel representation": (0x00280103, "US", 0),
    "rescale intercept": (0x00281052, "DS", 0),
    "rescale slope": (0x00281053, "DS", 0),
    "channel width": (0x70291002, "FL", 0),
    "row height": (0x70291006, "FL", 0),
    "number of rows": (0x70291010, "US", 0),
    "number of channels": (0x70291011, "US", 0),
    "angle": (0x70311001, "FL", 0),
    "height": (0x70311002, "FL", 0),
    "distance to the axis": (0x70311003, "FL", 0),
    "distance to the detector": (0x70311031, "FL", 0),
    "central channel": (0x70311033, "FL", 0),
    "central row": (0x70311033, "FL", 1),
    "angular shift": (0x7033100B, "FL", 0),
    "axial shift": (0x7033100C, "FL", 0),
    "radial shift": (0x7033100D, "FL", 0),
    "number of spectra": (0x70331061, "US", 0),
    "spectrum": (0x70331063, "US", 0),
    "water": (0x70411001, "DS", 0),
}
# In bytes from the file's start. A number that a file lacks is NaN.
PLACES = ("pixels start", "pixels size")
RECORD = np.dtype([(name, float) for name in (*NUMBERS, *PLACES)])
BINARY = {"FL": "f", "FD": "d", "US": "H", "SS": "h", "UL": "I", "SL": "i"}
PLAIN_SYNTAXES = (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian)
# Files of one size differ in a few ways, by the lengths of their texts.
LAYOUTS_A_SIZE = 16
CUT_SHORT = "is cut short or damaged; copy or download it again"


@dataclass(frozen=True)
class ProjectionFiles:
    """A name, a `RECORD` and the photon statistics of each view, in order, and one whole header."""

    folder: Path
    names: list[str]
    table: np.ndarray
    photons: list[bytes]
    header: Dataset

    @staticmethod
    def read(folder: Path) -> "ProjectionFiles":
        paths = [path for path in visible(folder) if path.is_file()]
        table, names, header = np.empty(len(paths), RECORD), list[str](), Dataset()
        layouts = defaultdict[int, deque[_Layout]](lambda: deque(maxlen=LAYOUTS_A_SIZE))
        photons: list[bytes] = []
        with quietly():
            for path in paths:
                if not (found := _known(path, layouts)):
                    if not (parsed := _parse(path)):
                        continue
                    header = header or parsed.dataset
                    if text(parsed.dataset, SERIES_UID) != text(header, SERIES_UID):
                        raise InputError(
                            f"{folder} mixes several series, as in {names[0]} and {path.name}; "
                            "put each in a folder of its own"
                        )
                    with reading(path, "DICOM-CT-PD"):
                        layout = _Layout.of(parsed, path)
                        layouts[path.stat().st_size].appendleft(layout)
                    found = layout, layout.head.tobytes()
                layout, head = found
                with reading(path, "DICOM-CT-PD"):
                    table[len(names)] = layout.record(head)
                photons.append(head[layout.photons])
                names.append(path.name)
        if not names:
            raise InputError(f"{folder} holds no DICOM-CT-PD files")
        order = np.argsort(table["instance number"][: len(names)], kind="stable")
        names, photons = [names[view] for view in order], [photons[view] for view in order]
        files = ProjectionFiles(folder, names, table[order], photons, header)
        files._check_is_one_scan()
        return files

    def each(self, name: str) -> np.ndarray:
        """A number that every view must have."""
        values = self.table[name]
        if (lacking := ~np.isfinite(values)).any():
            group, element = divmod(NUMBERS[name][0], 0x10000)
            raise InputError(
                f"{self.path(int(lacking.argmax()))} lacks its {name} ({group:04X},{element:04X}); "
                "export it again with its private tags"
            )
        return values

    def shared(self, name: str) -> float:
        """A number that every view must have alike."""
        values = self.each(name)
        if (differing := ~np.isclose(values, values[0], rtol=1e-5, atol=0)).any():
            other = int(differing.argmax())
            raise InputError(
                f"the {name} is {values[0]:g} in {self.path(0)} but {values[other]:g} in "
                f"{self.names[other]}, which cannot be modelled; keep one scan in the folder"
            )
        return float(values[0])

    def path(self, view: int) -> Path:
        return self.folder / self.names[view]

    def pixels(self, view: int, dtype: str, count: int) -> np.ndarray:
        """Without reading the header again."""
        path = self.path(view)
        with reading(path, "DICOM-CT-PD"):
            values = np.fromfile(path, dtype, count, offset=int(self.table["pixels start"][view]))
        if len(values) < count:
            raise InputError(f"{path} {CUT_SHORT}")
        return values

    def _check_is_one_scan(self) -> None:
        if len(np.unique(self.table["spectrum"])) > 1:
            raise InputError(
                f"{self.folder} mixes the spectra of a multi-energy scan; "
                "put each spectrum's files in a folder of their own"
            )
        numbers = self.each("instance number")
        steps = np.diff(numbers)
        # One spectrum of several that alternate may have every second number.
        usual = steps.min() if steps.size and self.table["number of spectra"][0] > 1 else 1
        for view in np.flatnonzero((steps != usual) | (steps == 0))[:1]:
            pair = f"{self.path(view)} and {self.names[view + 1]}"
            if not steps[view]:
                raise InputError(f"{pair} are duplicates of view {numbers[view]:.0f}; remove one")
            raise InputError(
                f"views are missing between {pair}, whose instance numbers are "
                f"{numbers[view]:.0f} and {numbers[view + 1]:.0f}; copy or download them again"
            )


def text(dataset: Dataset, tag: int) -> str:
    """In upper case, and empty if the tag is missing."""
    value = getattr(dataset.get_item(tag, keep_deferred=True), "value", None) or ""
    return (
        (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 ").upper()
    )


@dataclass(frozen=True)
class _Layout:
    """Where one parsed file keeps its values. So does any file whose `fixed` bytes are the same.

    Those are all but the values, so that a scan's thousands of headers need not be parsed.
    """

    head: np.ndarray
    fixed: np.ndarray
    numbers: list[tuple[slice, str, int]]
    photons: slice
    pixels: range

    @staticmethod
    def of(parsed: Parsed, path: Path) -> "_Layout":
        assert parsed.pixels is not None
        head = np.fromfile(path, "u1", parsed.pixels.start)
        values: dict[int, tuple[slice, str | None]] = {}
        for dataset in parsed.meta, parsed.dataset:
            for tag in dataset.keys():  # noqa: SIM118
                raw = dataset.get_item(tag, keep_deferred=True)
                if isinstance(raw, RawDataElement) and raw.length != UNDEFINED_LENGTH:
                    values[int(tag)] = slice(raw.value_tell, raw.value_tell + raw.length), raw.VR
        is_fixed, none, numbers = np.ones(len(head), bool), (slice(0), None), []
        for each in values.keys() - {SYNTAX, SERIES_UID}:
            is_fixed[values[each][0]] = False
        for each, usual_vr, place in NUMBERS.values():
            where, vr = values.get(each, none)
            # pydicom cannot know a private VR.
            numbers.append((where, usual_vr if vr in (None, "UN", "OB", "OW") else str(vr), place))
        photons = values.get(PHOTONS, none)[0]
        return _Layout(head, np.flatnonzero(is_fixed), numbers, photons, parsed.pixels)

    def fits(self, head: bytes) -> bool:
        if len(head) < len(self.head):
            return False
        return np.array_equal(np.frombuffer(head, "u1")[self.fixed], self.head[self.fixed])

    def record(self, head: bytes) -> tuple[float, ...]:
        numbers = (_number(head[where], vr, place) for where, vr, place in self.numbers)
        return *numbers, self.pixels.start, len(self.pixels)


def _known(path: Path, layouts: Mapping[int, Sequence[_Layout]]) -> tuple[_Layout, bytes] | None:
    """The file's header, if it is laid out as an earlier one was. Parsing names any fault."""
    with suppress(OSError):
        if alike := layouts.get(path.stat().st_size):
            with path.open("rb", buffering=0) as file:
                head = file.read(max(len(layout.head) for layout in alike))
            return next(((layout, head) for layout in alike if layout.fits(head)), None)
    return None


def _number(value: bytes, vr: str, place: int) -> float:
    if not value:
        return math.nan
    if code := BINARY.get(vr):
        return struct.unpack_from(f"<{code}", value, place * struct.calcsize(code))[0]
    return float(value.split(b"\\")[place].strip(b"\0 ") or math.nan)


def _parse(path: Path) -> Parsed | None:
    """None for what is sound but no view, such as a licence or a dose report."""
    try:
        parsed = parse(Entry(path.parent, path.name))
    except Unwanted:
        if path.suffix.lower() in (".dcm", ".ima"):
            raise InputError(f"{path} {CUT_SHORT}") from None
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror or 'it is damaged'})") from None
    except Exception:  # parsers raise all kinds, and their messages quote the file
        raise InputError(f"{path} {CUT_SHORT}") from None
    if not holds_projection(parsed.dataset):
        kind = uid.UID(str(parsed.meta.get("MediaStorageSOPClassUID", "")))
        if parsed.pixels or ("Storage" in kind.name and kind != uid.RawDataStorage):
            return None
    if not parsed.pixels:
        raise InputError(f"{path} {CUT_SHORT}")
    if parsed.syntax not in PLAIN_SYNTAXES:
        raise InputError(
            f"{path} is compressed or big-endian; convert the files to plain little-endian DICOM"
        )
    return parsed
