"""The terms that place the rays: the axis, the detector, and the path of the source."""

from typing import Any

import numpy as np

from ctrecon.calibration.agreement.probe import Probe
from ctrecon.calibration.agreement.sample import turns_steadily
from ctrecon.calibration.applying import placed, row_positions_mm
from ctrecon.calibration.probes import probes_of
from ctrecon.calibration.terms import seam
from ctrecon.calibration.terms.term import Term
from ctrecon.geometry import ScanGeometry
from ctrecon.scan import Scan

# The least changes that matter: in detectors, in degrees of arc, and as shares.
AXIS_STEP, ARC_STEP, PITCH_STEP, DISTANCE_STEP = 0.125, 0.2, 0.004, 0.02
MOST_ROLL_DEG, FEWEST_ROLLED_ROWS = 10.0, 8
ARCS_DEG, PITCHES = range(90, 391, 15), np.arange(0.05, 2.05, 0.15)
MOST_WANDERING_VIEWS = 4000
# Distant views of a round object differ by at most so many times as much as neighbouring ones.
ROUND_WITHIN = 1.2


def _stated(scan: Scan) -> ScanGeometry:
    return placed(scan.geometry, scan.calibration, scan.geometry)


def _is_stated(scan: Scan, name: str) -> bool:
    return name not in scan.assumed or name in scan.calibration.sources


def axis(scan: Scan) -> Term:
    geometry, is_stated = _stated(scan), _is_stated(scan, "center_offset_mm")
    spacing_mm = geometry.detector_spacing_mm
    reach_mm = max(abs(geometry.center_offset_mm), 0.48 * geometry.detectors * spacing_mm)

    def starts(probe: Probe) -> list[float]:
        """Those that lie a detector apart."""
        found = [geometry.center_offset_mm]
        for offset_mm in np.clip(probe.likely_offsets_mm(), -reach_mm, reach_mm).tolist():
            found += [offset_mm] * (min(abs(offset_mm - each) for each in found) > spacing_mm)
        return found[1:]

    def says(offset_mm: float) -> str:
        # A scan with no stated size counts its lengths in detectors.
        in_mm = f"{offset_mm:.4g} mm, or " * (spacing_mm != 1)
        found = f"{in_mm}{offset_mm / spacing_mm:.2f} detectors"
        if is_stated:
            return f"the axis lies {found}, off centre; give --center-offset {offset_mm:.4g}"
        return f"Centre offset: {found}"

    return Term(
        "center_offset_mm",
        geometry.center_offset_mm,
        says,
        AXIS_STEP * spacing_mm,
        (-reach_mm, reach_mm),
        starts,
        gain=1.3,
        can_loosen=True,
        is_stated=is_stated,
    )


def roll(scan: Scan) -> Term | None:
    """The slices of a fan, or a few slices of any beam, are no picture of one detector."""
    geometry, heights_mm = scan.geometry, row_positions_mm(scan)
    is_stack = not geometry.fan and len(heights_mm) >= FEWEST_ROLLED_ROWS
    if _is_stated(scan, "roll_deg") or not (geometry.cone or is_stack):
        return None
    # A step moves the axis at the outermost row, or the ends of a cone's rows.
    reach_mm = np.abs([*heights_mm, *geometry.detector_positions_mm() / 2 * (not is_stack)]).max()
    return Term(
        "roll_deg",
        0.0,
        lambda degrees: f"The detector is rolled by {degrees:.2f} degrees, so the views are turned",
        float(np.degrees(2 * AXIS_STEP * geometry.detector_spacing_mm / reach_mm)),
        (-MOST_ROLL_DEG, MOST_ROLL_DEG),
    )


def arc(scan: Scan) -> Term | None:
    if not turns_steadily(scan.geometry):
        return None
    usual = scan.calibration.gantry_arc_deg or scan.geometry.arc_deg
    is_stated, is_circle = _is_stated(scan, "gantry_arc_deg"), not scan.geometry.is_helical

    def says(degrees: float) -> str:
        found = f"span {degrees:.4g} degrees, not {usual:.4g}"
        if is_stated:
            return f"they {found}; give --arc {degrees:.4g}, or other --angles"
        return f"The views {found}"

    def simpler(degrees: float) -> list[dict[str, Any]]:
        can_end = "includes_end" in scan.assumed and not _looks_round(scan)
        ends = [{"includes_end": True}] if can_end else []
        return [*ends, {"gantry_arc_deg": 5.0 * round(degrees / 5)}]

    return Term(
        "gantry_arc_deg",
        usual,
        says,
        ARC_STEP,
        (min(usual, 2 / 3 * ARCS_DEG[0]), 1.15 * max(usual, 360)),
        lambda _: ARCS_DEG if is_circle else (),
        gain=1.8,
        simpler=simpler,
        can_loosen=True,
        is_stated=is_stated,
    )


def _looks_round(scan: Scan) -> bool:
    """Then the last view is like the first, whether it repeats it or not."""
    views = np.nan_to_num(probes_of(scan.sinograms), posinf=0, neginf=0)
    far = views - np.roll(views, views.shape[1] // 4, axis=1)
    return bool(far.std() < ROUND_WITHIN * np.diff(views, axis=1).std())


def last_view(scan: Scan) -> Term:
    """It enters only as a simpler form of `arc`."""
    return Term("includes_end", False, lambda _: seam.LINE, gain=1.15)


def direction(scan: Scan) -> Term | None:
    """A parallel beam that turns the other way sees a mirror image, and its views agree."""
    if not scan.geometry.fan:
        return None
    way = "anticlockwise" if scan.geometry.is_clockwise else "clockwise"
    line = (
        f"either the gantry turned {way} or the columns run the other way. The two give mirror "
        "images, and the data cannot tell which is the patient; add or drop --clockwise for the "
        "first, or --reverse-columns for the second"
    )
    return Term("turns_back", False, lambda _: line, starts=lambda _: [True], is_stated=True)


def distance(scan: Scan) -> Term | None:
    """The views tell the fan's angle, and nothing of the object's size."""
    if (fan := scan.geometry.fan) is None:
        return None
    spacing_mm, detector_mm = scan.geometry.detector_spacing_mm, fan.detector_distance_mm
    # The distance from the source is often given for that from the axis.
    slip = detector_mm / fan.source_to_detector_mm
    slips = [slip] if detector_mm > fan.source_distance_mm else []

    def says(factor: float) -> str:
        found_mm = max(0, factor * fan.source_to_detector_mm - fan.source_distance_mm)
        if factor in slips:
            return (
                f"{detector_mm:g} mm is the distance from the source to the detector; give "
                f"--detector-distance {found_mm:g}, which counts from the axis"
            )
        return (
            f"the fan has another angle. Either --detector-distance is about {found_mm:.0f}, or "
            f"--detector-spacing is about {spacing_mm / factor:.3g}, and the two may give objects "
            "of other sizes; check both, and --source-distance"
        )

    return Term(
        "distance_factor",
        1.0,
        says,
        DISTANCE_STEP,
        (max(0.2, float(np.abs(scan.geometry.fan_angles_rad()).max())), 4.0),
        gain=1.8,
        simpler=lambda _: [{"distance_factor": slip} for slip in slips],
        can_loosen=True,
        is_stated=True,
    )


def pitch(scan: Scan) -> Term | None:
    if not scan.geometry.is_helical:
        return None
    usual, is_stated = _stated(scan).pitch, _is_stated(scan, "helix_pitch")
    signs, most = [np.sign(usual)] if is_stated else [1, -1], max(abs(usual), PITCHES[-1])

    def says(found: float) -> str:
        if is_stated:
            return f"the pitch is {found:.3g}, not {usual:.3g}; give --pitch {found:.3g}"
        return f"Pitch: {found:.3g}"

    return Term(
        "helix_pitch",
        usual,
        says,
        PITCH_STEP,
        (0.02 if min(signs) > 0 else -most, -0.02 if max(signs) < 0 else most),
        lambda _: sorted(np.outer(signs, PITCHES).ravel().tolist()),
        simpler=lambda found: [{"helix_pitch": round(found * 20) / 20 or found}],
        can_loosen=True,
        is_stated=is_stated,
        required=""
        if is_stated
        else "the views do not show the helix's pitch; give --pitch, its feed a turn over the "
        "rows' height at the axis",
    )


def row_order(scan: Scan) -> Term | None:
    """Without a stated pitch, the rows' order stands and the pitch takes the sign."""
    is_open = scan.geometry.is_helical and not _is_stated(scan, "rows_reversed")
    if not (is_open and _is_stated(scan, "helix_pitch")):
        return None
    line = "The rows run against the pitch, so their order is reversed"
    return Term("rows_reversed", False, lambda _: line, starts=lambda _: [True])


def wobble(scan: Scan) -> Term | None:
    if _is_stated(scan, "wobble_mm") or scan.geometry.views > MOST_WANDERING_VIEWS:
        return None

    def says(shifts_mm: tuple[float, ...]) -> str:
        most = np.abs(shifts_mm).max() / scan.geometry.detector_spacing_mm
        return f"The axis wanders by up to {most:.2f} detectors, which is allowed for in each view"

    return Term("wobble_mm", (), says, gain=2.0)


def shifts_mm(scan: Scan, values: dict[str, Any]) -> list[tuple[float, ...]]:
    """Each reading of every view's wobble that is enough to matter, the simplest first."""
    probe = Probe(scan, scan.geometry.views)
    readings = np.zeros((len(found := probe.wobble_mm(values)), scan.geometry.views))
    readings[:, probe.sample.views] = found
    least_mm = AXIS_STEP * scan.geometry.detector_spacing_mm
    return [tuple(shifts.tolist()) for shifts in readings if shifts.std() > least_mm]
