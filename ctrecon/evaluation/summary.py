"""Means over slices, with intervals that resample patients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

RESAMPLES = 2000


class Estimate(NamedTuple):
    """A mean and its 95 % interval, which one patient cannot give."""

    mean: float
    interval: tuple[float, float] | None

    def text(self, decimals: int) -> str:
        bounds = " to ".join(f"{bound:.{decimals}f}" for bound in self.interval or ())
        return f"{self.mean:.{decimals}f}" + (f" ({bounds})" if bounds else "")


@dataclass(frozen=True)
class Record:
    """One method on one slice under one scan."""

    scan: str
    label: str
    case: int
    patient: int
    psnr_db: float
    ssim: float
    rmse_hu: float
    seconds: float


def estimate(values: Sequence[float], patients: Sequence[int]) -> Estimate:
    """A patient's slices are alike, so the bootstrap draws whole patients."""
    _, group = np.unique(patients, return_inverse=True)
    sums, counts = np.bincount(group, values), np.bincount(group)
    mean = float(np.mean(values))
    if len(counts) < 2 or not np.isfinite(mean):
        return Estimate(mean, None)
    drawn = np.random.default_rng(0).integers(len(counts), size=(RESAMPLES, len(counts)))
    low, high = np.quantile(sums[drawn].sum(axis=1) / counts[drawn].sum(axis=1), [0.025, 0.975])
    return Estimate(mean, (float(low), float(high)))


def summarise(records: Sequence[Record]) -> list[dict[str, str]]:
    """A line for each scan and method. Differences are paired with the scan's last method."""
    groups: dict[str, dict[str, list[Record]]] = {}
    for record in records:
        groups.setdefault(record.scan, {}).setdefault(record.label, []).append(record)
    lines = []
    for scan, methods in groups.items():
        last = list(methods.values())[-1]
        patients = [record.patient for record in last]
        for label, own in methods.items():
            gaps = [mine.psnr_db - other.psnr_db for mine, other in zip(own, last, strict=True)]
            lines.append(
                {
                    "Scan": scan,
                    "Method": label,
                    "PSNR, dB": estimate([r.psnr_db for r in own], patients).text(2),
                    "SSIM": estimate([r.ssim for r in own], patients).text(4),
                    "RMSE, HU": estimate([r.rmse_hu for r in own], patients).text(1),
                    "PSNR less last row's": "" if own is last else estimate(gaps, patients).text(2),
                    "Seconds a slice": f"{np.median([r.seconds for r in own]):.2f}",
                }
            )
    return lines
