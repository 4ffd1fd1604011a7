"""Scatter and beam hardening, which make thick rays read too low.

The fit takes them in where they are gross, so that they cannot pass for a wrong geometry. Even
where they cost 40 HU, they mostly hide in the noise of its measure. So they are settled afterwards,
along the few directions of that measure in which an image of the object says that they would show.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ctrecon.calibration.agreement.moments import Moments
from ctrecon.calibration.agreement.probe import FEWEST_DETECTORS, FEWEST_VIEWS
from ctrecon.calibration.terms.section import Section, Values
from ctrecon.calibration.terms.term import Term
from ctrecon.scan import Scan
from ctrecon.simulation import scatter as flat
from ctrecon.units import LARGEST_LINE_INTEGRAL

SCATTER, SPECTRUM = "scatter_share", ("hardening", "bow_tie")
STEPS = {SCATTER: 1e-4, "hardening": 1e-3, "bow_tie": 1e-2}
MOST = {SCATTER: 1.0, "hardening": 0.15, "bow_tie": 0.25}
SCATTER_POWERS = (1.0, 0.5, 0.0)
# A term enters if it is so many standard errors from zero, and changes a thick ray by this share.
SURE, SURE_IF_ASKED, LEAST_EFFECT = 5.0, 2.0, {SCATTER: 0.004, "hardening": 0.014, "bow_tie": 0.0}
# What the views leave beyond their noise is taken to lie in so few directions.
SYSTEMATIC_DIRECTIONS = 40
# Counts that are clipped at one bend as scatter does.
FEWEST_PHOTONS = 3
# Times the noise, both squared: past this, views may hold gross scatter.
GROSS = 30.0
MOST_NEWTON_STEPS = 4
# Bone hardens the beam so much more than its line integral of water would.
BONE_HARDENING = 1.5


class Estimate(NamedTuple):
    """`covariance` is that of `names`, and `misfit` counts squared standard errors."""

    names: Sequence[str]
    values: Values
    covariance: np.ndarray
    misfit: float

    def sureness(self, name: str) -> float:
        index = self.names.index(name)
        return self.values[name] / np.sqrt(self.covariance[index, index])


def is_free(scan: Scan, name: str) -> bool:
    """Unless a stored calibration has it, or the user has said all about the spectrum."""
    known = scan.calibration
    if name == SCATTER:
        return known.sources.get(SCATTER) != "file"
    is_told = len(known.water_correction) > 1 or "filtration_mm" in known.sources
    return not is_told and known.sources.get("hardening") != "file"


def scatter(scan: Scan) -> Term | None:
    return _nuisance(scan, SCATTER)


def hardening(scan: Scan) -> Term | None:
    return None if scan.calibration.water_correction else _nuisance(scan, "hardening")


def _nuisance(scan: Scan, name: str) -> Term | None:
    if scan.geometry.is_helical or not is_free(scan, name):
        return None
    return Term(name, 0.0, lambda _: "", 2e-3, (0.0, MOST[name]))


class Bending:
    """How a section's rays are bent, by regression with instruments.

    Plain least squares would favour a curve that shrinks thick rays, and with them their noise.
    Each term's direction is therefore taken from reprojected lines, which do not share that noise.
    Bone and metal harden the beam too, and no correction for water is to answer for them.
    """

    def __init__(self, section: Section, known: Values) -> None:
        self._section, self._known, self._scale = section, known, known.get("scale", 1.0)
        self._free = [name for name in STEPS if is_free(section.scan, name)]
        self._moments, self._noise = self._weighed({})
        rough = [self._rough_scatter(power) for power in SCATTER_POWERS * (SCATTER in self._free)]
        self._starts = [values for _, values in sorted(rough, key=lambda each: each[0])]
        # Gross scatter would spoil the image, and leaves less trust in thick rays.
        gross = next((values for values in self._starts if values[SCATTER]), {})
        if gross:
            self._moments, self._noise = self._weighed(gross)
        smooth, bone = section.reprojected(known | gross)
        self._bone = self._left(bone * (smooth + BONE_HARDENING * bone))
        self._smooth = (
            flat.add_scatter(smooth, *gross.values()) if gross else smooth
        ) / self._scale
        nothing = dict.fromkeys(STEPS, 0.0)
        each = (nothing | {"scatter_power": power} for power in SCATTER_POWERS)
        slopes = [self._slopes(self._smooth, values, [SCATTER]) for values in each]
        slopes += [self._slopes(self._smooth, nothing, SPECTRUM)]
        self._directions = np.column_stack(slopes)

    @staticmethod
    def of(section: Section, known: Values) -> "Bending | None":
        """None if the section cannot tell."""
        thick = np.quantile(section.lines, 0.98) * known.get("scale", 1)
        is_starved = np.quantile(section.variance, 0.995) > 1 / FEWEST_PHOTONS
        is_large = np.greater_equal(section.lines.shape, (FEWEST_VIEWS, FEWEST_DETECTORS)).all()
        if is_starved or not (is_large and 0 < thick < LARGEST_LINE_INTEGRAL):
            return None
        bending = Bending(section, known)
        return bending if bending._moments.can_tell else None

    def simplest(self) -> Estimate:
        """The fewest terms that explain the section. A kVp's hardening needs no proof."""
        scan = self._section.scan
        is_named = bool(scan.calibration.water_correction) and "hardening" in self._free
        counts = range(is_named, 1 + ("hardening" in self._free) * (1 + (scan.units == "hu")))
        tried = []
        for spectrum in (SPECTRUM[:count] for count in counts):
            tried.append(plain := self.solved(spectrum, {}))
            if plain.misfit < (SURE_IF_ASKED if scan.calibration.scatter_correction else SURE) ** 2:
                break
            for start in self._starts:
                found = self.solved([*spectrum, SCATTER], start)
                tried += [found] * self._enters(found, SCATTER)

        def is_sound(found: Estimate) -> bool:
            last = [name for name in found.names if name in SPECTRUM][is_named:][-1:]
            return all(self._enters(found, name) for name in last)

        return min(
            filter(is_sound, tried), key=lambda each: each.misfit + SURE**2 * len(each.names)
        )

    def solved(self, names: Sequence[str], start: Values) -> Estimate:
        """By Newton's method. Only scatter takes more than one step."""
        lines, values = self._section.lines, dict.fromkeys(names, 0.0) | start
        steps = np.array([STEPS[name] for name in names])
        for count in range(MOST_NEWTON_STEPS):
            slopes, instruments = (
                self._slopes(each, values, names) for each in (lines, self._smooth)
            )
            weights = np.linalg.pinv(instruments.T @ slopes, 1e-13) @ instruments.T
            left = self._at(lines, values)
            change = -weights @ left
            left, effects = left + slopes @ change, weights[:-1] * steps[:, None]
            variance = 1 + max(0, left @ left - 1.5 * self._noise) / SYSTEMATIC_DIRECTIONS
            covariance, before = variance * effects @ effects.T + 1e-30, values.get(SCATTER, 0.0)
            moved = zip(names, change[:-1] * steps, strict=True)
            values = values | {name: float(values[name] + by) for name, by in moved}
            if SCATTER not in names:
                break
            # The darkest rays bend ever faster, so a whole step would pass them.
            most = flat.largest_share(lines * self._scale, values["scatter_power"])
            share, at = values[SCATTER], names.index(SCATTER)
            values[SCATTER] = float(
                np.clip(share, before / 2, max(before, (before + 2 * most) / 3))
            )
            if abs(share - before) < np.sqrt(covariance[at, at]) * (1 if count else 2) or share < 0:
                break
        shown = self._directions @ np.linalg.lstsq(self._directions, left)[0]
        return Estimate(names, values, covariance, float(shown @ shown))

    def _weighed(self, scatter: Values) -> tuple[Moments, float]:
        """The test of the rays without that scatter, and what their noise leaves of it."""
        section = self._section
        lines = self._straight(section.lines, scatter)
        gain = np.exp((lines - self._scale * section.lines).clip(0, 5) * bool(scatter))
        variance = flat.variance_without(section.variance * self._scale**2, gain)
        moments = Moments(lines[None], variance[None], section.geometry)
        noise = np.random.default_rng(0).normal(0, np.sqrt(variance))
        return moments, float(np.sum(moments.unexplained(noise[None], section.geometry) ** 2))

    def _rough_scatter(self, power: float) -> tuple[float, Values]:
        """By least squares, with what it leaves. Newton's method can find a faint one by itself."""
        lines = self._section.lines

        def left(share: float) -> float:
            return float(np.sum(self._at(lines, {SCATTER: share, "scatter_power": power}) ** 2))

        share, least = 0.0, left(0.0)
        if least > GROSS * self._noise:
            most = min(MOST[SCATTER], flat.largest_share(lines * self._scale, power))
            best = optimize.minimize_scalar(left, bounds=(0, most), options={"xatol": most / 300})
            share, least = (float(best.x), best.fun) if best.fun < least / 2 else (share, least)
        return least, {SCATTER: share, "scatter_power": power}

    def _enters(self, found: Estimate, name: str) -> bool:
        is_asked = name == SCATTER and self._section.scan.calibration.scatter_correction
        if found.sureness(name) < (SURE_IF_ASKED if is_asked else SURE):
            return False
        lines = self._section.lines
        bent, straight = (self._straight(lines, found.values | off) for off in ({name: 0.0}, {}))
        effect = np.median((straight / bent.clip(min=1e-6) - 1)[lines > lines.max() / 2])
        return bool(
            found.values[name] < MOST[name] and effect > LEAST_EFFECT[name] * (not is_asked)
        )

    def _straight(self, lines: np.ndarray, values: Values) -> np.ndarray:
        unnamed = {"water_correction": ()} if "hardening" in self._free else {}
        return self._section.straightened(lines, self._known | values | unnamed)

    def _left(self, lines: np.ndarray) -> np.ndarray:
        return self._moments.unexplained(lines[None], self._section.geometry)

    def _at(self, lines: np.ndarray, values: Values) -> np.ndarray:
        return self._left(self._straight(lines, values))

    def _slopes(self, lines: np.ndarray, values: Values, names: Sequence[str]) -> np.ndarray:
        """A column for a step of each, and one for bone."""
        here = self._at(lines, values)
        moved = (values | {name: values[name] + STEPS[name]} for name in names)
        return np.column_stack([*(self._at(lines, each) - here for each in moved), self._bone])
