"""The fewest terms that make a scan's views agree.

All terms are fitted at once, so that one fault cannot hide another. Each then leaves, unless the
misfit would grow without it by more than its `gain`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctrecon.calibration.agreement.misfit import Misfit, gain, is_within
from ctrecon.calibration.agreement.probe import Probe
from ctrecon.calibration.terms.term import Term

# Times the noise: the misfit that is left alone, and that which a nearby value may not explain.
AGREES, SUSPECT = 1.0, 2.0
MOST_STEPS, LEAST_PROGRESS, LEAST_GAIN = 8, 1.01, 1.15
# What is stated yields only to this much more gain, and to a change of so many steps.
STATED_GAIN, STATED_STEPS = 1.5, 4
# A simpler value may fit this much worse than the fitted one.
SIMPLER_LOSS = 1.03
# A value is moved by a share of its range, or of its change, to see that the misfit grows.
TOLD_RANGE, TOLD_CHANGE, TOLD_GAIN = 0.02, 0.3, 1.3
# Starts are combined with so many others, and so many combinations are fitted.
MOST_SEEDS, MOST_FITS, FEW_STARTS = 4, 3, 3
# Lines that differ by this share of what they read have nothing in common.
UNRELATED_SHARE = 0.5


class Fit(NamedTuple):
    """The values of the terms that have entered."""

    values: dict[str, Any]
    misfit: Misfit


def _is_tested(fit: Fit) -> bool:
    """With the axis at the detector's end, the lines that are seen twice hold noise alone."""
    twins = fit.misfit.get("twins")
    return bool(fit.misfit) and not (twins and twins.share > UNRELATED_SHARE)


class Search:
    def __init__(self, probe: Probe, terms: Sequence[Term]) -> None:
        self.probe, self._terms = probe, {term.name: term for term in terms}
        self._free = {term.name: term.usual for term in terms if term.step}
        self._required = {term.name: term.usual for term in terms if term.required}
        self._usual = self._fit({})

    def best(self) -> Fit:
        """It lacks a required term if the data cannot tell that."""
        if is_within(self._usual.misfit, AGREES) and not self._required:
            return self._usual
        return self.simplest(self._full_fits(self._seeds()))

    def freed(self, values: dict[str, Any]) -> Fit:
        """The fit near those values in which every term is free."""
        return self._refined(self._fit(self._free | self._required | values))

    def simplest(self, fits: Iterable[Fit]) -> Fit:
        """What is worth most once each of those has lost the terms that it does not need."""
        best, tried = self._usual, list[Fit]()
        for fit in fits:
            is_new = _is_tested(fit) and not any(self._is_near(fit, each) for each in tried)
            # Dropping terms takes longest, and cannot add to the gain.
            most_worth = gain(self._usual.misfit, fit.misfit) / self._toll(fit)
            if is_new and most_worth > self._worth(best):
                tried.append(fit)
                fit = self.pruned(fit)
                best = fit if self._worth(fit) > self._worth(best) and self._is_told(fit) else best
            if is_within(best.misfit, SUSPECT) and self._required.keys() <= best.values.keys():
                break
        return best

    def _fit(self, values: dict[str, Any]) -> Fit:
        return Fit(values, self.probe.misfit(values))

    def _worth(self, fit: Fit) -> float:
        """Its gain over the price of its terms. A fit that nothing tests is worth nothing."""
        if not (_is_tested(fit) and self._required.keys() <= fit.values.keys()):
            return 0.0
        return gain(self._usual.misfit, fit.misfit) / math.prod(map(self._price, fit.values))

    def _is_near(self, fit: Fit, other: Fit) -> bool:
        """Whether they share their switches, and about each value that has starts far apart."""
        return fit.values.keys() == other.values.keys() and not any(
            self._is_far(name, fit.values[name], value) for name, value in other.values.items()
        )

    def _is_far(self, name: str, value: float, other: float) -> bool:
        term = self._terms[name]
        return term.can_loosen and abs(value - other) > TOLD_RANGE * np.ptp(term.bounds)

    def _toll(self, fit: Fit) -> float:
        """The least that its terms will cost: an arc that has gone far will not come back."""
        arc = self._terms.get("gantry_arc_deg")
        has_gone = arc and self._is_far(arc.name, fit.values[arc.name], arc.usual)
        return self._price("gantry_arc_deg") if has_gone else LEAST_GAIN

    def _full_fits(self, seeds: Iterable[Fit]) -> Iterator[Fit]:
        """With every term free. One that agrees comes at once, and then the others, best first."""
        others = []
        for seed in seeds:
            fit = self.freed(seed.values)
            if is_within(fit.misfit, SUSPECT):
                yield fit
            else:
                others.append(fit)
        yield from sorted(others, key=lambda fit: -gain(self._usual.misfit, fit.misfit))

    def _seeds(self) -> Iterator[Fit]:
        """The best for the first term alone, and then the best that take more terms' starts."""
        seeds, first = [self._fit(self._required) if self._required else self._usual], None
        for term in self._terms.values():
            starts = list(term.starts(self.probe))
            for seed in seeds[:MOST_SEEDS] if starts else ():
                seeds += self._dips([self._fit(seed.values | {term.name: v}) for v in starts])
            # The usual values stay, since another term's fault may hide that they are right.
            seeds[1:] = sorted(seeds[1:], key=self._promise, reverse=True)
            if first is None:
                yield (first := max(seeds, key=self._worth))
        others = (seed for seed in (*seeds[1 : 1 + MOST_FITS], seeds[0]) if seed is not first)
        yield from map(self._refined, others)

    def _dips(self, fits: list[Fit]) -> list[Fit]:
        """Of many in a row, only those that beat both neighbours: a slope may lead anywhere."""
        if len(fits) <= FEW_STARTS:
            return fits
        trios = zip(fits, fits[1:], fits[2:], strict=False)
        return [fit for a, fit, b in trios if self._promise(fit) > max(map(self._promise, (a, b)))]

    def _promise(self, start: Fit) -> float:
        """A test that the usual values escape would count against any start that is not exact."""
        shared = {name: each for name, each in start.misfit.items() if name in self._usual.misfit}
        return self._worth(Fit(start.values, shared or start.misfit))

    def _is_told(self, fit: Fit) -> bool:
        """Whether the data pin, from both sides, each value that can loosen the views.

        A short arc or an axis at the detector's end leaves the views so free that anything fits.
        """
        for name in (name for name in fit.values if self._terms[name].can_loosen):
            term, value = self._terms[name], fit.values[name]
            low, high = term.bounds
            apart = max(TOLD_RANGE * (high - low), TOLD_CHANGE * abs(value - term.usual))
            for moved in np.clip([value - apart, value + apart], low, high):
                other = self._fit(fit.values | {name: float(moved)})
                is_flat = gain(other.misfit, fit.misfit) < math.sqrt(min(term.gain, TOLD_GAIN))
                if is_flat and fit.misfit.keys() <= other.misfit.keys():
                    return False
        return True

    def _refined(self, fit: Fit) -> Fit:
        """By Gauss and Newton, with each condition weighed by its own misfit."""
        free = [term for name, term in self._terms.items() if term.step and name in fit.values]
        if not (free and fit.misfit):
            return fit
        steps = np.array([term.step for term in free])
        low, high = np.transpose([term.bounds for term in free])

        def moved(to: np.ndarray) -> Fit:
            return self._fit(fit.values | {t.name: float(v) for t, v in zip(free, to, strict=True)})

        def stacked(other: Fit) -> np.ndarray:
            own = fit.misfit.items()
            return np.concatenate([other.misfit.get(k, r).values / r.excess for k, r in own])

        for _ in range(MOST_STEPS):
            at, left = np.array([fit.values[term.name] for term in free]), stacked(fit)
            ways = np.where(at + steps > high, -1, 1)
            slopes = np.array([stacked(moved(at + step)) - left for step in np.diag(ways * steps)])
            slopes *= ways[:, None]
            # A value that presses against its bound stays there.
            pull = -slopes @ left
            slopes[((at <= low) & (pull < 0)) | ((at >= high) & (pull > 0))] = 0
            normal = slopes @ slopes.T
            for damping in 1e-3, 0.1, 3:
                damped = normal + damping * np.diag(np.diag(normal) + 1e-4)
                new = moved((at - steps * np.linalg.solve(damped, slopes @ left)).clip(low, high))
                if (progress := gain(fit.misfit, new.misfit) * bool(new.misfit)) > 1:
                    fit = new
                    break
            if progress < LEAST_PROGRESS:
                break
        return fit

    def pruned(self, fit: Fit) -> Fit:
        """The term that is worth least is decided first. Their order is found only once."""
        settled, order = {*self._required, "wobble_mm"}, dict[str, float]()
        without: dict[str, Fit] = {}
        while names := [name for name in fit.values if name not in settled]:
            if idle := [name for name in names if self._is_idle(fit, self._terms[name])]:
                fit, without = self._without(fit, idle), {}
                continue
            if not order:
                without = {name: self._without(fit, [name]) for name in names}
                order = {n: gain(without[n].misfit, fit.misfit) / self._price(n) for n in names}
            settled.add(name := min(names, key=order.__getitem__))
            less = without.get(name) or self._without(fit, [name])
            if simpler := self._simpler(fit, self._terms[name], less):
                fit, without, settled = simpler, {}, settled | simpler.values.keys() - names
            elif gain(less.misfit, fit.misfit) < self._price(name):
                fit, without = less, {}
        return fit

    def _without(self, fit: Fit, names: Sequence[str]) -> Fit:
        """The rest may not make up for them by escaping a test, as a shorter arc can."""
        less = self._fit({n: v for n, v in fit.values.items() if n not in names})
        refined = self._refined(less)
        has_escaped = (less.misfit.keys() & fit.misfit.keys()) - refined.misfit.keys()
        return less if has_escaped else refined

    def _is_idle(self, fit: Fit, term: Term) -> bool:
        """Whether it is so near its usual value that it does not matter."""
        least = term.step * (STATED_STEPS if term.is_stated else 1)
        return bool(term.step and abs(fit.values[term.name] - term.usual) < least)

    def _price(self, name: str) -> float:
        term = self._terms[name]
        return term.gain * (STATED_GAIN if term.is_stated else 1)

    def _simpler(self, fit: Fit, term: Term, without: Fit) -> Fit | None:
        others = {name: value for name, value in fit.values.items() if name != term.name}
        for values in term.simpler(fit.values[term.name]):
            simple = self._fit(others | dict(values))
            is_worth = gain(without.misfit, simple.misfit) > max(map(self._price, values))
            if is_worth and gain(simple.misfit, fit.misfit) < SIMPLER_LOSS:
                return simple
        return None
