"""The rays of a scan, in millimetres and with ASTRA's 2-D conventions. `grids` sets the axes.

At angle a the detector runs along (cos a, sin a) and rays travel along (-sin a, cos a).
z grows with the detector row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ctrecon.errors import InputError
from ctrecon.grids import LARGEST_LENGTH_MM, ImageGrid, centred_mm, check_length
from ctrecon.support.limits import MAX_DETECTORS, MAX_VIEWS, MAX_VIEWS_A_TURN, check_count

# No scan covers so few degrees: such angles are radians.
LARGEST_RADIANS = 6.3
# A turn, for the angles to say how far the gantry went from one to the next.
FEWEST_HELIX_VIEWS = 3
SAME_RAD = 1e-4

Shifts = tuple[tuple[float, float, float], ...]


@dataclass(frozen=True)
class FanBeam:
    """A point source. A curved detector is an arc around it, with spacing measured on the arc."""

    source_distance_mm: float
    detector_distance_mm: float
    curved: bool = False

    def __post_init__(self) -> None:
        check_length(self.source_distance_mm, "source distance")
        if self.detector_distance_mm != 0:
            check_length(self.detector_distance_mm, "detector distance")

    @property
    def source_to_detector_mm(self) -> float:
        return self.source_distance_mm + self.detector_distance_mm

    @property
    def magnification(self) -> float:
        return self.source_to_detector_mm / self.source_distance_mm


@dataclass(frozen=True)
class ConeBeam:
    """The rows of a fan's detector, and where source and detector are at each view.

    Unless they are shifted, both circle at z = 0, which is `row_offset_mm` past the middle row.
    A view's shift is along the detector, along the central ray, and along z. A helix shifts both
    along z, and a flying focal spot shifts the source alone.
    """

    rows: int
    row_spacing_mm: float
    row_offset_mm: float = 0.0
    source_shifts_mm: Shifts = field(default=(), repr=False)
    detector_shifts_mm: Shifts = field(default=(), repr=False)

    def __post_init__(self) -> None:
        check_count(self.rows, MAX_DETECTORS, "detector rows")
        check_length(self.row_spacing_mm, "row spacing")
        if not abs(self.row_offset_mm) <= LARGEST_LENGTH_MM:
            raise InputError(f"the row offset must be in millimetres, not {self.row_offset_mm}")
        for name in ("source_shifts_mm", "detector_shifts_mm"):
            shifts = np.array(getattr(self, name), dtype=float)
            if shifts.size and not (shifts.shape[1:] == (3,) and np.isfinite(shifts).all()):
                raise InputError(f"{name} must hold three finite numbers for each view")
            object.__setattr__(self, name, tuple(map(tuple, shifts.tolist())))

    def row_positions_mm(self) -> np.ndarray:
        return centred_mm(self.rows, self.row_spacing_mm) - self.row_offset_mm

    def with_rows(self, kept: range, joined: int = 1) -> "ConeBeam":
        """Those rows, with each `joined` of them made one."""
        shift_mm = (kept.start + kept.stop - self.rows) / 2 * self.row_spacing_mm
        return replace(
            self,
            rows=len(kept) // joined,
            row_spacing_mm=self.row_spacing_mm * joined,
            row_offset_mm=self.row_offset_mm - shift_mm,
        )

    def rising(self, factor: float) -> "ConeBeam":
        """With every shift along z so many times as large."""
        source, detector = (
            tuple((x, y, factor * z) for x, y, z in shifts)
            for shifts in (self.source_shifts_mm, self.detector_shifts_mm)
        )
        return replace(self, source_shifts_mm=source, detector_shifts_mm=detector)

    def with_views(self, indices: Sequence[int]) -> "ConeBeam":
        source, detector = (
            shifts and tuple(shifts[index] for index in indices)
            for shifts in (self.source_shifts_mm, self.detector_shifts_mm)
        )
        return replace(self, source_shifts_mm=source, detector_shifts_mm=detector)


@dataclass(frozen=True)
class ScanGeometry:
    """The rays of a scan: parallel beam unless `fan` is given, which `cone` gives many rows.

    The axis of rotation projects `center_offset_mm` past the middle of the detector row.
    Slices take the rows of `turns_rad` in turn, if there are any, and add them to the angles.
    """

    angles_rad: tuple[float, ...]
    detectors: int
    detector_spacing_mm: float
    center_offset_mm: float = 0.0
    fan: FanBeam | None = None
    cone: ConeBeam | None = None
    turns_rad: tuple[tuple[float, ...], ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "angles_rad", tuple(map(float, self.angles_rad)))
        object.__setattr__(self, "turns_rad", tuple(tuple(map(float, t)) for t in self.turns_rad))
        if any(len(turns) != self.views for turns in self.turns_rad):
            raise InputError(f"each slice must have an angle for each of {self.views} views")
        if self.turns_rad and self.cone:
            raise InputError(
                "a cone's slices share their views, so they have no angles of their own"
            )
        check_count(self.views, MAX_VIEWS, "views")
        check_count(self.detectors, MAX_DETECTORS, "detectors")
        check_length(self.detector_spacing_mm, "detector spacing")
        if not (np.isfinite(self.angles_rad).all() and np.isfinite(self.turns_rad).all()):
            raise InputError("every angle must be a finite number")
        if (largest := max(map(abs, self.angles_rad))) > 2 * math.tau:
            raise InputError(
                f"angles_rad reaches {largest:g}, so it probably holds degrees; convert them, "
                "or reduce true radians modulo 2 pi"
            )
        if not abs(self.center_offset_mm) <= self.detectors * self.detector_spacing_mm / 2:
            raise InputError(
                f"a centre offset of {self.center_offset_mm:g} mm puts the axis off the detector; "
                "give it in millimetres from the detector's middle"
            )
        if self.fan and np.abs(self.fan_angles_rad()).max() >= math.pi / 2:
            raise InputError("the fan opens past 180 degrees; check the spacing and distances")
        if cone := self.cone:
            if self.fan is None:
                raise InputError("a cone needs `fan`, which gives its distances")
            if {len(cone.source_shifts_mm), len(cone.detector_shifts_mm)} - {0, self.views}:
                raise InputError(f"a cone's shifts must be given for each of {self.views} views")

    @property
    def views(self) -> int:
        return len(self.angles_rad)

    @property
    def shape(self) -> tuple[int, int]:
        return self.views, self.detectors

    @property
    def is_clockwise(self) -> bool:
        """Whether the gantry turns clockwise from view to view, as an image is shown."""
        return bool(np.sign(np.diff(self.angles_rad)).sum() < 0)

    @property
    def ray_spacing_mm(self) -> float:
        """The distance between neighbouring rays at the axis of rotation."""
        return self.detector_spacing_mm / (self.fan.magnification if self.fan else 1)

    @property
    def row_height_mm(self) -> float:
        """The distance between a cone's neighbouring rows at the axis of rotation."""
        assert self.cone and self.fan
        return self.cone.row_spacing_mm / self.fan.magnification

    def detector_positions_mm(self) -> np.ndarray:
        """Each detector's centre, along the detector from where the axis projects."""
        return centred_mm(self.detectors, self.detector_spacing_mm) - self.center_offset_mm

    def fan_angles_rad(self) -> np.ndarray:
        """Each ray's angle from the central ray."""
        if self.fan is None:
            return np.zeros(self.detectors)
        ratio = self.detector_positions_mm() / self.fan.source_to_detector_mm
        return ratio if self.fan.curved else np.arctan(ratio)

    def distances_mm(self) -> np.ndarray:
        """Each ray's signed distance from the axis of rotation."""
        if self.fan is None:
            return self.detector_positions_mm()
        return self.fan.source_distance_mm * np.sin(self.fan_angles_rad())

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Every ray as the line x cos(a) + y sin(a) = s: a and s, each (views, detectors)."""
        fan_angles, distances = self.fan_angles_rad(), self.distances_mm()
        if self.fan:
            source, ray, kinds = self._in_plane()
            fan_angles = np.angle(ray)[kinds]
            distances = ((source * ray.conj()).imag / np.abs(ray))[kinds]
        normal = self.table[:, :1] - fan_angles
        return normal, distances if self.fan else np.tile(distances, (self.views, 1))

    def lengths_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """Seen along z, how far each ray goes to pass the axis, and to reach the detector."""
        source, ray, kinds = self._in_plane()
        return (-(source * ray.conj()).real / np.abs(ray))[kinds], np.abs(ray)[kinds]

    def _in_plane(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each source, and each ray from it, as depth + i across in the frame of its view.

        Most scans have but a few kinds of view, so these are for each kind; then each view's kind.
        """
        assert self.fan is not None
        shifts, kinds = np.unique(self.table[:, [1, 2, 4, 5]], axis=0, return_inverse=True)
        source, detector = (shift[:, 1:] + 1j * shift[:, :1] for shift in np.hsplit(shifts, 2))
        position, length = self.detector_positions_mm(), self.fan.source_to_detector_mm
        ray = length * np.exp(1j * position / length) if self.fan.curved else length + 1j * position
        return source - self.fan.source_distance_mm, ray + detector - source, kinds.ravel()

    @cached_property
    def table(self) -> np.ndarray:
        """A row for each view: its angle, and the shifts of its source and of its detector."""
        cone, none = self.cone or ConeBeam(1, 1), np.zeros((self.views, 3))
        shifts = cone.source_shifts_mm or none, cone.detector_shifts_mm or none
        return np.column_stack([self.angles_rad, *shifts])

    @property
    def shifts_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the source and of the detector, each (views, 3)."""
        return self.table[:, 1:4], self.table[:, 4:]

    def heights_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """z of each view's source, and of each detector row as (rows, views)."""
        assert self.cone is not None
        source, detector = self.shifts_mm
        return source[:, 2], self.cone.row_positions_mm()[:, None] + detector[:, 2]

    @cached_property
    def turned_rad(self) -> np.ndarray:
        """The angles, counted on through whole turns."""
        return np.unwrap(self.angles_rad)

    @cached_property
    def arc_deg(self) -> float:
        """It includes the gap after the last view."""
        return math.degrees(np.ptp(self.turned_rad)) * self.views / max(self.views - 1, 1)

    def directions_rad(self) -> np.ndarray:
        """The angles from the first, in order, without those that repeat another view's rays."""
        period = math.inf if self.is_helical else math.tau if self.fan else math.pi
        angles = self.turned_rad - self.turned_rad.min()
        return np.unique(((angles + SAME_RAD / 2) % period // SAME_RAD) * SAME_RAD)

    @cached_property
    def pitch(self) -> float:
        """How far the gantry moves along z in a turn, over the rows' height at the axis."""
        turns = np.abs(self.turned_rad - self.turned_rad[0]) / math.tau
        if not (self.cone and turns.any()):
            return 0.0
        feed_mm = np.polyfit(turns, self.shifts_mm[1][:, 2], 1)[0]
        return feed_mm / (self.cone.rows * self.row_height_mm)

    @cached_property
    def is_helical(self) -> bool:
        """A circling gantry sags a little, and does not go on for turns."""
        return abs(self.pitch) > 0.1 or (abs(self.pitch) > 1e-3 and np.ptp(self.turned_rad) > 7)

    @property
    def beam(self) -> str:
        """As --geometry names it."""
        if self.cone:
            return "helical" if self.is_helical else "cone"
        return "fan" if self.fan else "parallel"

    def facts(self) -> dict[str, str]:
        """For a result's provenance."""
        facts = {"geometry": self.beam, "views": str(self.views), "arc_deg": f"{self.arc_deg:.5g}"}
        if self.turns_rad:
            facts["interleave"] = str(len(set(self.turns_rad)))
        facts["detectors"] = f"{self.detectors} of {self.detector_spacing_mm:.5g} mm"
        if fan := self.fan:
            facts["detectors"] += ", curved" * fan.curved
            facts["source_distance_mm"] = f"{fan.source_distance_mm:g}"
            facts["detector_distance_mm"] = f"{fan.detector_distance_mm:g}"
        if self.cone:
            facts["rows"] = f"{self.cone.rows} of {self.cone.row_spacing_mm:.5g} mm"
        return facts | ({"pitch": f"{self.pitch:.3g}"} if self.is_helical else {})

    def __str__(self) -> str:
        rows = f"{self.cone.rows}x" if self.cone else ""
        kind = "interleaved " * bool(self.turns_rad) + self.beam
        return f"{self.views} {kind} views on {rows}{self.detectors} detectors"

    def __repr__(self) -> str:
        return f"<ScanGeometry: {self}>"

    def widened(self, before: int, after: int) -> "ScanGeometry":
        """With so many more detectors at each end."""
        offset_mm = self.center_offset_mm - (after - before) / 2 * self.detector_spacing_mm
        return replace(self, detectors=self.detectors + before + after, center_offset_mm=offset_mm)

    def with_views(self, indices: Sequence[int]) -> "ScanGeometry":
        angles = tuple(self.angles_rad[index] for index in indices)
        turns = tuple(tuple(own[index] for index in indices) for own in self.turns_rad)
        cone = self.cone and self.cone.with_views(indices)
        return replace(self, angles_rad=angles, cone=cone, turns_rad=turns)

    def of_slices(self, indices: Sequence[int]) -> "ScanGeometry":
        """For those slices alone. If they share their angles, it has no `turns_rad`."""
        if not self.turns_rad:
            return self
        turns = tuple(self.turns_rad[index % len(self.turns_rad)] for index in indices)
        if len(set(turns)) > 1:
            return replace(self, turns_rad=turns)
        return replace(self, angles_rad=tuple(np.add(self.angles_rad, turns[0])), turns_rad=())

    def interleaved(self, count: int) -> "ScanGeometry":
        """Slice k's views are turned by (k mod `count`) / `count` of the gap between directions."""
        if count == 1:
            return self
        gap = np.median(np.diff(self.directions_rad())) if self.views > 1 else math.pi
        step = (-gap if self.is_clockwise else gap) / count
        return replace(self, turns_rad=tuple((k * step,) * self.views for k in range(count)))


def even_angles_rad(views: int, arc_deg: float = 180.0) -> tuple[float, ...]:
    """`views` angles from zero over an arc whose end is left out."""
    check_count(views, MAX_VIEWS_A_TURN, "views")
    if not 0 < abs(arc_deg) <= 360:
        raise InputError(f"the arc must be more than 0 and at most 360 degrees, not {arc_deg}")
    if abs(arc_deg) <= LARGEST_RADIANS:
        raise InputError(f"an arc of {arc_deg:g} degrees is probably in radians; give degrees")
    return tuple(math.radians(arc_deg) * view / views for view in range(views))


def angles_from_degrees(angles_deg: Sequence[float]) -> tuple[float, ...]:
    check_count(len(angles_deg), MAX_VIEWS, "angles")
    if len(angles_deg) > 2 and max(map(abs, angles_deg)) <= LARGEST_RADIANS:
        raise InputError(
            f"the angles run from {min(angles_deg):g} to {max(angles_deg):g}, so they are "
            "probably radians; give degrees"
        )
    return tuple(np.radians(np.fmod(angles_deg, 720)))


def covering_geometry(
    grid: ImageGrid, angles_rad: tuple[float, ...], fan: FanBeam | None = None
) -> ScanGeometry:
    """A scan whose rays are a pixel apart at the axis and reach the image's corners."""
    spacing = grid.finest_mm
    half_width = grid.diagonal_mm / 2
    if fan:
        check_source_outside(grid, fan)
        half_fan = math.asin(half_width / fan.source_distance_mm)
        half_width = fan.source_to_detector_mm * (half_fan if fan.curved else math.tan(half_fan))
        spacing *= fan.magnification
    return ScanGeometry(angles_rad, math.ceil(2 * half_width / spacing), spacing, fan=fan)


def check_source_outside(grid: ImageGrid, fan: FanBeam) -> None:
    if fan.source_distance_mm <= grid.diagonal_mm / 2:
        raise InputError(
            f"the source, {fan.source_distance_mm:g} mm from the centre, passes through the image, "
            f"whose corners are {grid.diagonal_mm / 2:.0f} mm out; check --source-distance"
        )
