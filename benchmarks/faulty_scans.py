"""Faults of real scanners, put into ASTRA's sinograms and handed over as bare arrays.

`faults` gives each fault's warning and what its cure leaves, at 36 views and 1e6 photons.
`alarms` runs clean scans of every slice, which must draw no warning and lose nothing.
`time` gives what the diagnosis adds to a run.
"""

import logging
import re
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import astra
import numpy as np
import scipy.io
from common import parser
from skimage.transform import radon

import ctrecon
from ctrecon import Series
from ctrecon.calibration.misfit_report import warn_of_misfit
from ctrecon.calibration.rays import completed, corrected
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.metrics import score
from ctrecon.intake.measured import measured_scan
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.options.scan import ScanOptions
from ctrecon.series import Stack
from ctrecon.support.resample import resize
from ctrecon.units import SOFT_TISSUE_HU

SIZE, VIEWS, WATER, RAYS_A_BIN = 256, 36, 0.0192, 2
FAN = {"geometry": "fan", "source_distance_mm": 595, "detector_distance_mm": 490.6}
# A coarse 120 kVp beam that shares nothing with the product's: each line's share of the signal,
# and NIST's attenuation per mm of water, cortical bone and titanium at 40, 50, 60, 80 and 100 keV.
SHARES = np.array([0.15, 0.25, 0.25, 0.22, 0.13])
MATERIALS = np.array(
    [
        [0.02683, 0.02269, 0.02059, 0.01837, 0.01707],
        [0.1278, 0.0814, 0.0604, 0.0428, 0.0356],
        [0.997, 0.546, 0.345, 0.182, 0.122],
    ]
)
BONE_HU = 1570
IMPLANT_PLACE, IMPLANT_RADIUS_MM = (0.55, 0.33), 12
NO_STEPS = dict.fromkeys(["channel_correction", "truncation_correction", "metal_correction"], False)


@dataclass(frozen=True)
class Rig:
    """A slice in a scanner. `bin_pixels` and `shift_bins` describe its detector."""

    series: Series
    fan: bool = False
    arc_deg: float | None = None
    views: int = VIEWS
    bins: int | None = None
    bin_pixels: float = 1.0
    shift_bins: int = 0

    @cached_property
    def hu(self) -> np.ndarray:
        return self.series.reference().images[0]

    @property
    def pixel_mm(self) -> float:
        return self.series.grid.resized(SIZE).pixel_size_mm

    @property
    def spacing_mm(self) -> float:
        magnification = 1 + FAN["detector_distance_mm"] / FAN["source_distance_mm"]
        return self.bin_pixels * self.pixel_mm * (magnification if self.fan else 1)

    @property
    def options(self) -> dict[str, Any]:
        sizes = {"pixel_size_mm": self.pixel_mm, "detector_spacing_mm": self.spacing_mm}
        return {"size": SIZE} | sizes | (FAN if self.fan else {})

    def project(self, image: np.ndarray | None = None) -> np.ndarray:
        image = WATER * (1 + self.hu / 1000) if image is None else image
        bins, half_mm = self.bins or (401 if self.fan else 363), SIZE * self.pixel_mm / 2
        arc = np.radians(self.arc_deg or (360 if self.fan else 180))
        wide = bins + 2 * self.shift_bins
        rays = (
            self.spacing_mm / RAYS_A_BIN,
            wide * RAYS_A_BIN,
            np.linspace(0, arc, self.views, False),
        )
        distances = FAN["source_distance_mm"], FAN["detector_distance_mm"]
        beam = ("fanflat", *rays, *distances) if self.fan else ("parallel", *rays)
        volume = astra.create_vol_geom(*image.shape, -half_mm, half_mm, -half_mm, half_mm)
        kernel = "line_fanflat" if self.fan else "linear"
        projector = astra.create_projector(kernel, astra.create_proj_geom(*beam), volume)
        lines = astra.OpTomo(projector).FP(image.astype(np.float32)).astype(float)
        astra.projector.delete(projector)
        return lines.reshape(self.views, wide, RAYS_A_BIN).mean(axis=2)[:, :bins]

    def from_implant_mm(self, size: int) -> np.ndarray:
        place = np.indices((size, size)) / size - np.array(IMPLANT_PLACE)[:, None, None]
        return np.hypot(*place) * SIZE * self.pixel_mm

    def hardened(self, with_implant: bool = False) -> np.ndarray:
        metal = with_implant * (self.from_implant_mm(len(self.hu)) < IMPLANT_RADIUS_MM)
        hu = np.where(metal, -1000, self.hu)
        bone = np.maximum(hu - 100, 0) / (BONE_HU - 100)
        water = np.maximum(1 + (hu - bone * (BONE_HU + 1000)) / 1000, 0)
        paths = np.stack([self.project(share) for share in (water, bone, metal)], axis=-1)
        return -np.log(np.exp(-paths @ MATERIALS) @ SHARES)


def noisy(lines: np.ndarray, photons: float = 1e6) -> np.ndarray:
    counts = np.random.default_rng(0).poisson(photons * np.exp(-lines))
    return np.log(photons / np.maximum(counts, 1))


def with_errors(lines: np.ndarray, errors: dict[int, float]) -> np.ndarray:
    """A gain of zero stands for a dead channel, which reads as one photon."""
    lines = lines.copy()
    for channel, gain in errors.items():
        lines[:, channel] = lines[:, channel] - np.log(gain) if gain else np.log(1e6)
    return lines


def with_scatter(lines: np.ndarray, share: float = 0.02) -> np.ndarray:
    behind = np.ma.array(np.exp(-lines), mask=lines <= 0.5).mean(axis=1).filled(0)
    return -np.log(np.exp(-lines) + share * behind[:, None])


def with_implant(rig: Rig) -> np.ndarray:
    """As a scanner gives it: corrected for water, and not for titanium."""
    water_mm = np.arange(3000.0)
    through_water = -np.log(np.exp(-np.outer(water_mm, MATERIALS[0])) @ SHARES)
    return WATER * np.interp(noisy(rig.hardened(True)), through_water, water_mm)


@dataclass(frozen=True)
class Fault:
    """`said` must match a note of a plain FBP run. `cure` gets the rig, and gives options."""

    name: str
    said: str
    rig: dict[str, Any] = field(default_factory=dict)
    measure: Callable[[Rig], np.ndarray] = lambda rig: noisy(rig.project())
    cure: Callable[[Rig], dict[str, Any]] = lambda rig: {}


BAD_GAINS = {120: 0.8, 160: 1.1, 190: 0.7, 215: 1.2, 250: 0.9}
FAULTS = [
    Fault("truncated", "wider than the detector", {"bins": 171}),
    Fault("dead channel", ": 200$", measure=lambda r: with_errors(noisy(r.project()), {200: 0})),
    Fault(
        "five bad channels",
        ": 120, 160, 190, 215, 250$",
        measure=lambda rig: with_errors(noisy(rig.project()), BAD_GAINS),
    ),
    Fault(
        "clockwise fan",
        "turned clockwise.*--clockwise",
        {"fan": True, "arc_deg": -360},
        cure=lambda rig: {"clockwise": True},
    ),
    Fault(
        "offset fan",
        r"lie (2\.9|3\.0).*--center-offset",
        {"fan": True, "shift_bins": 3},
        cure=lambda rig: {"center_offset_mm": 3 * rig.spacing_mm},
    ),
    Fault(
        "short scan",
        "--arc 22[4-6]",
        {"fan": True, "arc_deg": 225},
        cure=lambda _: {"arc_deg": 225},
    ),
    Fault(
        "fine detector",
        "Each 3 detectors",
        {"bins": 1089, "bin_pixels": 1 / 3},
        lambda rig: noisy(rig.project(), 1e6 / 3),
    ),
    Fault(
        "sums per pixel",
        "per pixel.*--scale",
        measure=lambda rig: (
            radon(WATER * (1 + resize(rig.hu, (SIZE, SIZE)) / 1000), np.arange(VIEWS) * 5, False).T
        ),
        cure=lambda rig: {"scale": rig.pixel_mm, "centering": "skimage"},
    ),
    Fault(
        "beam hardening",
        "--water-correction",
        measure=lambda rig: noisy(rig.hardened()),
        cure=lambda rig: {"water_correction": 120},
    ),
    Fault(
        "scatter",
        "--scatter-correction",
        measure=lambda rig: noisy(with_scatter(rig.project())),
        cure=lambda rig: {"scatter_correction": True},
    ),
    Fault("metal", "hold metal", measure=with_implant),
    Fault("low dose", "starved", measure=lambda rig: noisy(rig.project(), 1e4)),
    Fault("MATLAB struct", "Taking 36 views"),
    Fault(
        "four at once",
        "--clockwise; and .*--center-offset.*--scatter-correction",
        {"fan": True, "arc_deg": -360, "shift_bins": 3},
        lambda rig: with_errors(noisy(with_scatter(rig.project())), {230: 0}),
        lambda rig: {"clockwise": True, "center_offset_mm": "auto", "scatter_correction": True},
    ),
]


def solve(lines: np.ndarray, in_struct: bool = False, **options: Any) -> tuple[np.ndarray, list]:
    """The image, and the run's notes."""
    notes, heard = logging.getLogger("ctrecon"), BufferingHandler(100)
    notes.setLevel(logging.INFO)
    notes.handlers = [heard]
    with tempfile.TemporaryDirectory() as folder:
        if in_struct:
            scipy.io.savemat(path := Path(folder, "scan.mat"), {"Scan": {"sinogram": lines}})
        else:
            np.save(path := Path(folder, "scan.npy"), lines.astype(np.float32))
        return ctrecon.reconstruct(path, **options).series.images[0], heard.buffer


def faults(slices: list[Series], preset: str, only: str = "") -> None:
    rows = defaultdict(list)
    for series in slices:
        truth = series.reference(series.grid.resized(SIZE)).images[0]
        soft = (truth > SOFT_TISSUE_HU[0]) & (truth < SOFT_TISSUE_HU[1])
        radius = np.hypot(*(np.indices(truth.shape) - (SIZE - 1) / 2))
        methods = {"fbp": {"method": "fbp"}, "mcg": {"preset": preset}}
        clean = {
            (fan, name): solve(noisy(rig.project()), **rig.options, **method)[0]
            for fan, rig in enumerate([Rig(series), Rig(series, fan=True)])
            for name, method in methods.items()
        }
        for fault in (each for each in FAULTS if re.search(only, each.name)):
            rig = Rig(series, **fault.rig)
            lines, struct = fault.measure(rig), "struct" in fault.name
            notes = solve(lines, struct, **rig.options, method="fbp")[1]
            row = [any(re.search(fault.said, note.getMessage()) for note in notes)]
            where = soft
            if fault.name == "truncated":
                where = soft & (radius < 0.9 * rig.bins / 2)
            elif fault.name == "metal":
                where = soft & (rig.from_implant_mm(SIZE) > IMPLANT_RADIUS_MM + 20)
            for name, method in methods.items():
                image = solve(lines, struct, **rig.options, **fault.cure(rig), **method)[0]
                peer = clean[rig.fan, name]
                error, peer_error = (image - truth)[where], (peer - truth)[where]
                row += [score(image, truth).psnr_db - score(peer, truth).psnr_db, error.mean()]
                row.append(np.linalg.norm(error) / np.linalg.norm(peer_error))
            rows[fault.name].append(row)
    print("Mean (worst). For fbp, then mcg: dB over clean; soft tissue's bias, and RMSE over clean")
    for name, values in rows.items():
        said, *columns = np.transpose(values)
        worst = 2 * [np.argmin, lambda column: np.abs(column).argmax(), np.argmax]
        cells = [
            f"{c.mean():.2f} ({c[pick(c)]:.2f})" for c, pick in zip(columns, worst, strict=True)
        ]
        print(f"{name}: named {said.sum():.0f}/{len(said)};", "; ".join(cells), flush=True)


def clean_scans(series: Series) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    for fan in (False, True):
        rig = Rig(series, fan, views=720)
        lines = rig.project()
        wire = np.zeros(rig.hu.shape)
        middle = slice(len(wire) // 2 - 1, len(wire) // 2 + 1)
        wire[middle, middle] = 0.4
        for views, photons in (18, 1e5), (18, 1e7), (36, 1e6), (180, 1e7), (720, 1e5):
            yield noisy(lines[:: 720 // views], photons), rig.options
        yield noisy(lines[::20] + replace(rig, views=VIEWS).project(wire)), rig.options


def alarms(slices: list[Series], preset: str) -> None:
    """A step that acts leaves a note or widens the grid. Only then can it cost anything."""
    scans, warned, losses = 0, Counter(), [0.0]
    for series in slices:
        truth = series.reference(series.grid.resized(SIZE)).images[0]
        for lines, options in clean_scans(series):
            scans += 1
            image, notes = solve(lines, method="fbp", **options)
            warned.update(n.getMessage() for n in notes if n.levelno >= logging.WARNING)
            noted = len(notes) > 2  # beyond the direction and the residual
            scan = measured_scan(Sinograms(Stack.of(lines)), ScanOptions(**options))
            if noted or completed(scan, corrected(scan, lines[None])).grid != scan.grid:
                plain = solve(lines, method="fbp", **options, **NO_STEPS)[0]
                losses.append(score(plain, truth).psnr_db - score(image, truth).psnr_db)
                image, plain = (
                    solve(lines, preset=preset, **options, **o)[0] for o in ({}, NO_STEPS)
                )
                losses.append(score(plain, truth).psnr_db - score(image, truth).psnr_db)
    print(f"{scans} scans; a step acted on {len(losses) // 2}; worst loss {max(losses):.3f} dB")
    print(f"{warned.total()} warnings", *warned, sep="\n")


def timing(slices: list[Series], _preset: str) -> None:
    rigs = {
        "clean": Rig(slices[0]),
        "short scan": Rig(slices[0], fan=True, arc_deg=225),
        "truncated, clockwise, 720 views": Rig(slices[0], True, -360, 720, 171),
    }
    for name, rig in rigs.items():
        lines = noisy(rig.project())
        for count in (1, 1000):
            found = Sinograms(Stack((count, *lines.shape), lambda _, lines=lines: lines))
            scan, start = measured_scan(found, ScanOptions(**rig.options)), time.perf_counter()
            warn_of_misfit(scan)
            print(f"{name}, {count} slice(s): {time.perf_counter() - start:.2f} s")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("split", choices=["val", "test"])
    arguments.add_argument("study", choices=["faults", "alarms", "time"])
    arguments.add_argument("--only", default="", help="a pattern for the faults' names")
    arguments.add_argument("--preset", default="fast")
    given = arguments.parse_args()
    few = {} if given.study == "alarms" else {"patients": 6, "slices_per_patient": 1}
    cases = load_cases(given.data / "ct" / given.split, **few)
    studies = {"faults": partial(faults, only=given.only), "alarms": alarms, "time": timing}
    studies[given.study]([case.series for case in cases], given.preset)


if __name__ == "__main__":
    main()
