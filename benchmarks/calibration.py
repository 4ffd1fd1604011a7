"""Self-calibration, judged on real anatomy that RTK projects (`pip install itk-rtk`).

faults   random faults, singly and three at a time, at 36 and 360 views, against the clean scan
clean    300 scans with nothing wrong, which must not be refused or lose anything
"""

import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from common import parser
from cone_beam import FAN, WATER, Rtk
from skimage.data import shepp_logan_phantom

import ctrecon
from ctrecon import InputError
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.metrics import score
from ctrecon.io.images.series_files import read_series
from ctrecon.series import Stack
from ctrecon.support.resample import resize
from ctrecon.units import SOFT_TISSUE_HU

PHOTONS, RAYS_A_BIN = 1e6, 2
# A cone has half the pixels a side. Its source has more slices than it sees, and it makes fewer.
SIZE, CONE_SOURCE, CONE_ROWS, CONE_DEPTH = 256, 32, 16, 4
# A coarse 120 kVp beam that shares nothing with the product's: each line's share of the signal,
# and NIST's attenuation per mm of water and of cortical bone at 40, 50, 60, 80 and 100 keV.
SHARES = np.array([0.15, 0.25, 0.25, 0.22, 0.13])
MATERIALS = np.array(
    [[0.02683, 0.02269, 0.02059, 0.01837, 0.01707], [0.1278, 0.0814, 0.0604, 0.0428, 0.0356]]
)
BONE_HU, CLEAN_VIEWS = 1570, 180
NEAR_DB, NEAR_HU, FAR_DB, HARMLESS_DB = 1.0, 15.0, 3.0, 0.1

Random = np.random.Generator


@dataclass(frozen=True)
class Rig:
    """HU of (slices, rows, columns) in a scanner. Shifts count bins. `spoil` acts on the rays."""

    hu: np.ndarray
    source_pixel_mm: float
    step_mm: float
    beam: str
    views: int
    arc_deg: float | None = None
    includes_end: bool = False
    shifts: np.ndarray | float = 0.0
    roll_deg: float = 0.0
    is_hardened: bool = False
    spoil: dict[int, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)

    @property
    def is_cone(self) -> bool:
        return self.beam == "cone"

    @property
    def size(self) -> int:
        return SIZE // (1 + self.is_cone)

    @property
    def pixel_mm(self) -> float:
        return self.source_pixel_mm * self.hu.shape[1] / self.size

    @property
    def bin_mm(self) -> float:
        return self.pixel_mm * (1 if self.beam == "parallel" else FAN.magnification)

    @property
    def degrees(self) -> np.ndarray:
        arc_deg = self.arc_deg or (180 if self.beam == "parallel" else 360)
        return np.linspace(0, arc_deg, self.views, self.includes_end)

    @property
    def truth(self) -> np.ndarray:
        first = (len(self.hu) - CONE_DEPTH) // 2
        kept = self.hu[first : first + CONE_DEPTH] if self.is_cone else self.hu
        return np.array([resize(each, (self.size, self.size)) for each in kept])

    @property
    def options(self) -> dict[str, Any]:
        """All that a data sheet says."""
        known = {"size": self.size, "pixel_size_mm": self.pixel_mm, "geometry": self.beam}
        known["detector_spacing_mm"] = self.bin_mm
        if self.beam != "parallel":
            known["source_distance_mm"] = FAN.source_distance_mm
            known["detector_distance_mm"] = FAN.detector_distance_mm
        if self.is_cone:
            known |= {"depth": CONE_DEPTH, "slice_spacing_mm": self.step_mm}
            known["row_spacing_mm"] = self.step_mm * FAN.magnification
        return known

    def paths_mm(self, judge: Rtk, density: np.ndarray) -> np.ndarray:
        """RTK's source starts above the patient and turns clockwise, about its y axis."""
        density = density if self.is_cone else density.repeat(3, axis=0)
        spacing = [self.source_pixel_mm, self.step_mm, self.source_pixel_mm]
        volume = judge.image(np.pad(density, 1)[:, ::-1].swapaxes(0, 1), spacing)
        orbit = judge.rtk.ThreeDCircularProjectionGeometry.New()
        distances = FAN.source_distance_mm, FAN.source_to_detector_mm * (self.beam != "parallel")
        for angle, shift in np.broadcast((180 - self.degrees) % 360, self.shifts * self.bin_mm):
            orbit.AddProjection(*distances, float(angle), float(shift), 0.0, 0.0, self.roll_deg)
        shape = self.views, CONE_ROWS if self.is_cone else 1, 3 * self.size // 2 * RAYS_A_BIN
        pixels = [self.bin_mm / RAYS_A_BIN, self.step_mm * FAN.magnification, 1.0]
        joseph = judge.rtk.JosephForwardProjectionImageFilter[judge.kind, judge.kind]
        views = judge.run(joseph, judge.image(np.zeros(shape), pixels), volume, orbit)
        paths = judge.itk.array_from_image(views).reshape(*shape[:2], -1, RAYS_A_BIN).mean(axis=-1)
        return paths.swapaxes(0, 1)[..., ::-1].astype(float)

    def lines(self, judge: Rtk) -> np.ndarray:
        if not self.is_hardened:
            return WATER * self.paths_mm(judge, 1 + self.hu / 1000)
        bone = np.maximum(self.hu - 100, 0) / (BONE_HU - 100)
        water = np.maximum(1 + (self.hu - bone * (BONE_HU + 1000)) / 1000, 0)
        paths = np.stack([self.paths_mm(judge, share) for share in (water, bone)], axis=-1)
        return -np.log(np.exp(-paths @ MATERIALS) @ SHARES)

    def spoiled(self, lines: np.ndarray) -> np.ndarray:
        """Steps below 0 come before the photons are counted."""
        for _, step in sorted((self.spoil | {0: noisy}).items()):
            lines = step(lines)
        return lines

    def then(self, place: int, step: Callable[[np.ndarray], np.ndarray]) -> "Rig":
        return replace(self, spoil=self.spoil | {place: step})


def noisy(lines: np.ndarray, photons: float = PHOTONS) -> np.ndarray:
    return np.log(photons / np.random.default_rng(0).poisson(photons * np.exp(-lines)).clip(1))


def signed(random: Random, low: float, high: float) -> float:
    return float(random.choice([-1, 1]) * random.uniform(low, high))


def wobble(rig: Rig, random: Random) -> Rig:
    """Without the part that only moves the patient, which no scan can tell."""
    angles = np.radians(rig.degrees)
    shifts = random.uniform(0, 1.5) * np.sin(3 * angles + random.uniform(0, 7))
    shifts += random.normal(0, random.uniform(0.2, 0.8), rig.views)
    move = np.column_stack([np.cos(angles), np.sin(angles), angles**0])
    return replace(rig, shifts=rig.shifts + shifts - move @ np.linalg.lstsq(move, shifts)[0])


def scatter(rig: Rig, random: Random) -> Rig:
    share = random.uniform(0.005, 0.04)

    def add(lines: np.ndarray) -> np.ndarray:
        behind = np.ma.array(np.exp(-lines), mask=lines <= 0.5).mean(axis=(0, 2)).filled(0)
        return -np.log(np.exp(-lines) + share * behind[:, None])

    return rig.then(-3, add)


def collimator(rig: Rig, random: Random) -> Rig:
    first, last = random.integers(2, 9, 2)

    def shade(lines: np.ndarray) -> np.ndarray:
        column = np.arange(lines.shape[-1])
        return lines + 6 * ((column < first) | (column > column[-1] - last))

    return rig.then(-2, shade)


def bow_tie(rig: Rig, random: Random) -> Rig:
    depth = random.uniform(0.5, 2)
    return rig.then(1, lambda lines: lines + depth * np.linspace(-1, 1, lines.shape[-1]) ** 2)


def air_level(rig: Rig, random: Random) -> Rig:
    level = signed(random, 0.1, 0.9)
    return rig.then(2, lambda lines: lines + level)


def bad_channels(rig: Rig, random: Random) -> Rig:
    errors = np.zeros(3 * rig.size // 2)
    for place in random.uniform(0.25, 0.75, random.integers(1, 6)):
        errors[int(place * len(errors))] = signed(random, 0.1, 0.35)
    return rig.then(3, lambda lines: lines + errors)


def blank_frames(rig: Rig, random: Random) -> Rig:
    """Up to one view in 36."""
    count = random.integers(1, min(4, rig.views // 36) + 1)
    values = np.full((rig.views, 1), np.nan)
    values[random.choice(rig.views, count, False), 0] = random.choice([0, np.log(PHOTONS)], count)
    return rig.then(4, lambda lines: np.where(np.isnan(values), lines, values))


FAULTS: dict[str, Callable[[Rig, Random], Rig]] = {
    "arc": lambda rig, random: replace(rig, arc_deg=random.uniform(210, 330)),
    "repeated view": lambda rig, _: replace(rig, includes_end=True),
    "axis": lambda rig, random: replace(rig, shifts=signed(random, 0.5, 8)),
    "roll": lambda rig, random: replace(rig, roll_deg=signed(random, 0.3, 2)),
    "wobble": wobble,
    "axis order": lambda rig, _: rig.then(9, lambda lines: lines.swapaxes(0, 1)),
    "beam hardening": lambda rig, _: replace(rig, is_hardened=True),
    "scatter": scatter,
    "collimator": collimator,
    "bow-tie": bow_tie,
    "air level": air_level,
    "bad channels": bad_channels,
    "blank frames": blank_frames,
    "sums per pixel": lambda rig, _: rig.then(5, lambda lines: lines / rig.pixel_mm),
}
OF_CONES = {"roll", "axis order"}


def judged(rig: Rig, lines: np.ndarray, **options: Any) -> tuple[float, float]:
    """PSNR, and the bias of soft tissue."""
    images = np.asarray(ctrecon.reconstruct(lines.astype(np.float32), **rig.options | options))
    truth = rig.truth
    soft = (truth > SOFT_TISSUE_HU[0]) & (truth < SOFT_TISSUE_HU[1])
    psnr_db = np.mean([score(*pair).psnr_db for pair in zip(images, truth, strict=True)])
    return float(psnr_db), float((images - truth)[soft].mean()) if soft.any() else 0.0


def rigs_of(judge: Rtk, beam: str, views: int) -> list[Rig]:
    """At three heights of the series."""
    hu, pixel_mm = np.asarray(judge.small.images), judge.pixel_mm
    starts = np.linspace(0, len(hu) - CONE_SOURCE, 3).astype(int)
    parts = [hu[start : start + CONE_SOURCE] for start in starts]
    parts = [part if beam == "cone" else part[None, CONE_SOURCE // 2] for part in parts]
    return [Rig(part, pixel_mm, judge.step_mm, beam, views) for part in parts]


def faults(judge: Rtk, given: Any) -> None:
    """The clean scan has the same angles, and states them."""
    rows = defaultdict(list)
    method = {"method": "fbp"} if given.preset == "fbp" else {"preset": given.preset}
    exact: dict[tuple, np.ndarray] = {}
    clean: dict[tuple, float] = {}
    for views, count in itertools.product(given.views, given.faults):
        random = np.random.default_rng([given.seed, views, count])
        singles = [[name] for name in FAULTS] * given.repeats
        threes = [
            sorted(random.choice(list(FAULTS), 3, False), key=[*FAULTS].index) for _ in singles
        ]
        for names in singles if count == 1 else threes:
            beam = "cone" if OF_CONES & {*names} else random.choice(["parallel", "fan", "fan"])
            plain = rigs_of(judge, str(beam), views)[height := random.integers(3)]
            rig = plain
            for name in names:
                rig = FAULTS[name](rig, random)
            plain = replace(plain, arc_deg=rig.arc_deg, includes_end=rig.includes_end)
            if (key := (beam, height, plain.degrees.tobytes())) not in clean:
                exact[key] = plain.lines(judge)
                stated = {"angles_deg": plain.degrees, "as_stated": True}
                clean[key] = judged(plain, noisy(exact[key]), **stated, **method)[0]
            is_alike = not (np.any(rig.shifts) or rig.roll_deg or rig.is_hardened)
            try:
                lines = rig.spoiled(exact[key] if is_alike else rig.lines(judge))
                psnr_db, bias_hu = judged(rig, lines, **method)
                said = f"{psnr_db - clean[key]:+.2f} dB, {bias_hu:+.0f} HU"
            except InputError as error:
                psnr_db, bias_hu, said = np.nan, np.nan, f"stopped: {error}"
            rows[views, count].append((psnr_db - clean[key], bias_hu))
            print(f"{views} {beam} views with {', '.join(names)}: {said}", flush=True)
    print(
        "| Views | Faults | Scans | Within 1 dB and 15 HU | Stopped | Over 3 dB below | Worst, dB |"
    )
    for (views, count), values in rows.items():
        gains, biases = np.transpose(values)
        near = np.count_nonzero((gains > -NEAR_DB) & (np.abs(biases) < NEAR_HU))
        cells = views, count, len(gains), near, np.isnan(gains).sum(), (gains < -FAR_DB).sum()
        print("|", *(f"{cell} |" for cell in cells), f"{np.nanmin(gains):.1f} |")


def phantoms() -> Iterator[np.ndarray]:
    """On pixels of 0.75 mm. Most are round, which makes many geometries fit."""
    y, x = (np.indices((512, 512)) - 255.5) * 0.75

    def disc(radius: float, at: complex = 0) -> np.ndarray:
        return (np.abs(x + 1j * y - at) < radius).astype(float)

    inserts = sum(0.3 * (k - 2) * disc(9, 60 * np.exp(1j * k)) for k in range(6))
    head = resize(shepp_logan_phantom(), (512, 512))
    shapes = disc(100), disc(70, 40 + 25j), 1.8 * disc(100) - 0.8 * disc(96), disc(100) + inserts
    for density in (*shapes, disc(150) + 9 * disc(1), (head > 0.05) * (0.85 + head)):
        yield 1000 * density - 1000


def clean_scans(judge: Rtk, given: Any) -> Iterator[tuple[Rig, np.ndarray]]:
    slices = [case.series.reference() for case in load_cases(given.data / "ct" / given.split)]
    sources = [(each.images[0], each.grid.pixel_size_mm) for each in slices]
    rigs = [
        Rig(hu[None], pixel_mm, 2.0, beam, CLEAN_VIEWS)
        for hu, pixel_mm in [*((hu, 0.75) for hu in phantoms()), *sources]
        for beam in ("parallel", "fan")
    ]
    cones = rigs_of(judge, "cone", CLEAN_VIEWS)
    tall = [np.tile(resize(hu, (SIZE, SIZE)), (CONE_SOURCE, 1, 1)) for hu in phantoms()]
    for rig in [*cones, *(Rig(hu, 1.5, 2.0, "cone", CLEAN_VIEWS) for hu in tall[1:4:2]), *rigs]:
        lines = rig.lines(judge)
        for views, photons in (18, 1e7), (36, 1e6), (60, 1e5), (CLEAN_VIEWS, 1e6):
            yield replace(rig, views=views), noisy(lines[:, :: CLEAN_VIEWS // views], photons)


def clean(judge: Rtk, given: Any) -> None:
    """Only a scan in which something is found can lose, so only that is reconstructed."""
    counts, losses, seconds = Counter(), [0.0], []
    for number, (rig, lines) in enumerate(clean_scans(judge, given)):
        start, name = time.process_time(), f"Scan {number}, of {rig.views} {rig.beam} views"
        try:
            found = ctrecon.calibrate(lines.astype(np.float32), **rig.options)
        except InputError as error:
            counts["refused"] += 1
            print(f"{name}: {error}", flush=True)
            continue
        seconds.append(time.process_time() - start)
        counts["changed" if found.sources else "left alone"] += 1
        for method in [{"method": "fbp"}, {"preset": given.preset}] if found.sources else []:
            plain, ours = (judged(rig, lines, as_stated=off, **method)[0] for off in (True, False))
            losses.append(plain - ours)
            print(f"{name}: {found.facts()} loses {losses[-1]:.2f} dB with {method}", flush=True)
    lost = np.count_nonzero(np.array(losses) > HARMLESS_DB)
    print(f"{dict(counts)}; {lost} runs lose over 0.1 dB, and the worst {max(losses):.2f}")
    print(
        f"Processor seconds a calibration: median {np.median(seconds):.2f}, most {max(seconds):.2f}"
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("split", choices=["val", "test"])
    arguments.add_argument("studies", nargs="+", choices=["faults", "clean"])
    arguments.add_argument("--preset", default="fast", help="of the default method, or fbp")
    arguments.add_argument("--repeats", type=int, default=1, help="draws of each single fault")
    arguments.add_argument("--views", type=int, nargs="+", default=[36, 360])
    arguments.add_argument("--faults", type=int, nargs="+", choices=[1, 3], default=[1, 3])
    arguments.add_argument("--seed", type=int, default=0)
    given = arguments.parse_args()
    judge = Rtk(read_series(given.data / "ct" / "volumes" / given.split))
    judge.small = replace(judge.small, images=Stack.of(np.asarray(judge.small.images)))
    for study in given.studies:
        {"faults": faults, "clean": clean}[study](judge, given)


if __name__ == "__main__":
    main()
