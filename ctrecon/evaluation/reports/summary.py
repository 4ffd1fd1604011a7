"""Means over slices, with intervals that resample patients."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ctrecon.evaluation.reports.tables import TextTable
from ctrecon.evaluation.reports.words import counted

RESAMPLES = 2000
# An interval stays within the patients' range, which for five misses the median 6 % of the time.
FEWEST_FOR_INTERVAL = 6


class Estimate(NamedTuple):
    """A mean and its 95 % interval, which a few patients cannot give, nor ones that all agree."""

    mean: float
    interval: tuple[float, float] | None

    @staticmethod
    def of(values: np.ndarray, patients: int) -> "Estimate":
        """From a figure, followed by what it is in each resampling."""
        if patients < FEWEST_FOR_INTERVAL:
            return Estimate(float(values[0]), None)
        low, high = np.nanquantile(values[1:], [0.025, 0.975]).tolist()
        return Estimate(float(values[0]), None if math.isclose(low, high) else (low, high))

    def cells(self, name: str) -> dict[str, object]:
        low, high = self.interval or (None, None)
        return {name: self.mean, f"{name}_low": low, f"{name}_high": high}

    def text(self, decimals: int, scale: float = 1) -> str:
        mean, *bounds = (f"{scale * v:z.{decimals}f}" for v in (self.mean, *(self.interval or ())))
        return f"{mean} ({' to '.join(bounds)})" if bounds else mean


class Column(NamedTuple):
    """A figure's heading and format. Where `paired`, it is less the last method's."""

    figure: str
    heading: str
    decimals: int
    scale: float = 1
    paired: bool = False


@dataclass(frozen=True)
class Record:
    """One method on one slice under one scan."""

    scan: str
    label: str
    case: int
    patient: int
    figures: Mapping[str, float]

    def line(self) -> dict[str, object]:
        names = {"scan": self.scan, "label": self.label, "case": self.case, "patient": self.patient}
        return {**names, **self.figures}


@cache
def patient_draws(count: int) -> np.ndarray:
    """How often each patient counts: once, and then in each resampling. Their slices are alike."""
    drawn = np.random.default_rng(0).integers(count, size=(RESAMPLES, count))
    return np.array([np.ones(count), *(np.bincount(each, minlength=count) for each in drawn)])


def estimate(values: Sequence[float], patients: Sequence[int]) -> Estimate:
    _, group = np.unique(patients, return_inverse=True)
    sums, counts = np.bincount(group, values), np.bincount(group)
    mean = float(np.mean(values))
    if not np.isfinite(mean):
        return Estimate(mean, None)
    draws = patient_draws(len(counts))
    return Estimate.of(draws @ sums / (draws @ counts), len(counts))


@dataclass(frozen=True)
class Comparison:
    """The methods that ran on the same slices of one scan, each with its records in order."""

    title: str
    methods: Mapping[str, Sequence[Record]]

    def estimate(self, label: str, column: Column) -> Estimate | None:
        last = list(self.methods)[-1]
        if not (own := self._having(label, column)):
            return None
        if column.paired:
            return None if label == last else self.difference(label, last, column)
        return estimate([r.figures[column.figure] for r in own], [r.patient for r in own])

    def difference(self, label: str, other: str, column: Column) -> Estimate:
        own, name = self._having(label, column), column.figure
        theirs = {record.case: record.figures for record in self.methods[other]}
        gaps = [record.figures[name] - theirs[record.case][name] for record in own]
        return estimate(gaps, [record.patient for record in own])

    def mean(self, label: str, column: Column) -> float:
        return float(np.mean([r.figures[column.figure] for r in self._having(label, column)]))

    def ranked(self, column: Column) -> list[str]:
        """The methods that have this figure, from its highest mean."""
        labels = [label for label in self.methods if self._having(label, column)]
        return sorted(labels, key=lambda label: -self.mean(label, column))

    def _having(self, label: str, column: Column) -> list[Record]:
        return [record for record in self.methods[label] if column.figure in record.figures]

    def median(self, label: str, figure: str) -> float | None:
        values = [r.figures[figure] for r in self.methods[label] if figure in r.figures]
        return float(np.median(values)) if values else None

    def table(self, columns: Sequence[Column], *, costs: bool = False) -> TextTable:
        lines = []
        for label in self.methods:
            line = {"Method": label}
            for column in columns:
                found = self.estimate(label, column)
                line[column.heading] = found.text(column.decimals, column.scale) if found else ""
            lines.append(line | (self._costs(label) if costs else {}))
        return TextTable(self.title, lines)

    def _costs(self, label: str) -> dict[str, str]:
        seconds = self.median(label, "seconds")
        passes = (self.median(label, f"{way}_passes") for way in ("forward", "backward"))
        return {
            "Seconds": "" if seconds is None else f"{seconds:.2f}",
            "Network passes": " + ".join(f"{count:.0f}" for count in passes if count),
        }

    def sheet(self, columns: Sequence[Column]) -> Iterator[dict[str, object]]:
        for label in self.methods:
            line: dict[str, object] = {"table": self.title, "label": label}
            for column in columns:
                if found := self.estimate(label, column):
                    line |= found.cells(column.figure + ("_difference" if column.paired else ""))
            costs = ("seconds", "forward_passes", "backward_passes")
            yield line | {name: self.median(label, name) for name in costs}

    def titled(self, subject: str) -> "Comparison":
        return replace(self, title=f"{subject}: {self.title}")


def on_shared_cases(records: Sequence[Record]) -> list[Record]:
    """Those of the cases that every method here has finished under each of its scans."""
    cases: dict[tuple[str, str], set[int]] = {}
    for record in records:
        cases.setdefault((record.scan, record.label), set()).add(record.case)
    return [record for record in records if all(record.case in own for own in cases.values())]


def comparisons(records: Sequence[Record], unit: str) -> list[Comparison]:
    """One for each scan and each set of slices that some method ran on, the largest first."""
    scans: dict[str, dict[str, dict[int, Record]]] = {}
    for record in records:
        scans.setdefault(record.scan, {}).setdefault(record.label, {})[record.case] = record
    found = []
    for scan, methods in scans.items():
        for cases in sorted({tuple(own) for own in methods.values()}, key=lambda c: (-len(c), c)):
            present = {
                label: [own[case] for case in cases]
                for label, own in methods.items()
                if own.keys() >= set(cases)
            }
            found.append(Comparison(f"{scan}, {counted(len(cases), unit)}", present))
    return found
