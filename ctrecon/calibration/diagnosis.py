"""Naming why a scan's views contradict each other. Nothing is changed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctrecon.calibration.consistency import Lattice, Probe, least
from ctrecon.geometry import ScanGeometry
from ctrecon.simulation import scatter
from ctrecon.units import LARGEST_LINE_INTEGRAL

FEWEST_VIEWS = 6
# Over what noise explains: the misfit that is looked into, and that which is reported in any case.
SUSPECT, CONTRADICTORY = 3.0, 5.0
# Real scans that reconstruct well have up to this much, from drift and beam hardening.
HARMLESS_MISFIT = 0.015
# An explanation must shrink the misfit by this factor for each thing that it changes.
LEAST_GAIN = 2.2
ARC_STEP_DEG = 20
TRIED_ARCS_DEG = range(80, 381, ARC_STEP_DEG)


@dataclass(frozen=True)
class Explanation:
    """What must change for the views to agree, and the share of the data that then disagrees."""

    misfit: float
    is_reversed: bool = False
    stretch: float = 1.0
    shift_mm: float = 0.0
    scatter_share: float = 0.0
    hardening: float = 0.0

    @property
    def changes(self) -> int:
        causes = self.is_reversed, self.stretch != 1, self.shift_mm, self.scatter_share
        return sum(map(bool, (*causes, self.hardening)))

    def angles_rad(self, geometry: ScanGeometry) -> np.ndarray:
        return np.array(geometry.angles_rad) * self.stretch * (-1 if self.is_reversed else 1)

    def cured(self, geometry: ScanGeometry) -> ScanGeometry:
        angles = tuple(np.fmod(self.angles_rad(geometry), 2 * math.tau))
        reach = geometry.detectors * geometry.detector_spacing_mm / 2
        offset = float(np.clip(geometry.center_offset_mm + self.shift_mm, -reach, reach))
        return replace(geometry, angles_rad=angles, center_offset_mm=offset)


def arc_deg(geometry: ScanGeometry) -> float:
    """The arc that the views would have if they were evenly spaced."""
    return math.degrees(np.ptp(geometry.angles_rad)) * geometry.views / max(geometry.views - 1, 1)


def explain(probe: Probe, given_arc_deg: float, *, forgiving: bool = False) -> Explanation | None:
    """The simplest explanation, with no changes if none helps; None if the views agree.

    `forgiving` passes over a small misfit even if it can be explained.
    """
    given = Lattice(probe)
    if probe.geometry.views < FEWEST_VIEWS or not (given.can_tell and given_arc_deg):
        return None
    unchanged = Explanation(given.misfit(probe.lines))
    if unchanged.misfit < SUSPECT * given.floor:
        return None
    # A parallel beam that turns the other way sees a mirror image, and nothing is wrong with that.
    ways = [Explanation(math.inf, way) for way in {False, probe.geometry.fan is not None}]
    tried = [each for way in ways for each in _with_other_causes(probe, way)]
    if min(each.misfit for each in tried) > LEAST_GAIN * given.floor:
        arcs = (_with_best_arc(probe, way, given_arc_deg) for way in ways)
        tried += [each for arc in arcs for each in _with_other_causes(probe, arc)]
    best = min(tried, key=lambda each: max(each.misfit, given.floor) * LEAST_GAIN**each.changes)
    is_harmless = unchanged.misfit < max(HARMLESS_MISFIT, CONTRADICTORY * given.floor)
    return None if is_harmless and (forgiving or not best.changes) else best


def _with_best_arc(probe: Probe, way: Explanation, given_arc_deg: float) -> Explanation:
    def misfit(arc: float) -> float:
        angles = replace(way, stretch=arc / given_arc_deg).angles_rad(probe.geometry)
        return Lattice(probe, angles).best_shift(probe.lines)[1]

    # Shorter arcs always fit better, so the true one shows as a dip and not as the least value.
    logs = np.log([misfit(arc) + 1e-9 for arc in TRIED_ARCS_DEG])
    dips = np.diff(logs, 2, prepend=logs[0], append=logs[-1] + 1)
    nearest = TRIED_ARCS_DEG[int((dips - 0.2 * logs).argmax())]
    arc = least(misfit, nearest - ARC_STEP_DEG, nearest + ARC_STEP_DEG, 0.005)[0]
    return replace(way, stretch=arc / given_arc_deg)


def _with_other_causes(probe: Probe, angles: Explanation) -> Iterator[Explanation]:
    lattice, lines = Lattice(probe, angles.angles_rad(probe.geometry)), probe.lines
    for shift_mm in 0.0, lattice.best_shift(lines)[0]:
        shifted = replace(angles, shift_mm=shift_mm, misfit=lattice.misfit(lines, shift_mm))
        yield shifted
        if lines.max() > LARGEST_LINE_INTEGRAL:  # on a scale of their own, they show no physics
            continue
        share, power, misfit = lattice.best_scatter(shift_mm)
        if shift_mm:  # scatter had moved the axis' estimate
            primary = scatter.remove_scatter(lines, scatter.level(lines, share, power))
            better_mm, misfit = lattice.best_shift(primary)
            yield replace(shifted, shift_mm=better_mm, scatter_share=share, misfit=misfit)
        else:
            yield replace(shifted, scatter_share=share, misfit=misfit)
        hardening, misfit = lattice.best_hardening(shift_mm)
        yield replace(shifted, hardening=hardening, misfit=misfit)
