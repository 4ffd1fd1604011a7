"""Cone beam and helix, judged by RTK (`pip install itk-rtk`) and by a measured scan.

projector   our projector against RTK's Joseph pair: the difference, and the ratio of times
fdk         both FDKs of RTK's dense projections
sparse      each method, through the command line, from RTK's fan, cone and helical views
memory      the peak for a helix and for one ten times as long
beads       measured/bench-cone: how round its beads are, and how they move
bench       measured/bench-cone: how well 30 views predict the other 150
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import parser
from scipy import ndimage

import ctrecon
from ctrecon import ConeBeam, FanBeam, Scan, ScanGeometry, Series, VolumeGrid
from ctrecon.calibration.applying import calibrated
from ctrecon.calibration.fitting import calibrate
from ctrecon.evaluation.metrics import score
from ctrecon.evaluation.pictures import gallery
from ctrecon.evaluation.soft_tissue import soft_tissue_errors
from ctrecon.geometry import even_angles_rad
from ctrecon.intake.sources import open_scan
from ctrecon.io.images.series_files import read_series
from ctrecon.options.scan import ScanOptions
from ctrecon.series import EvenStack, Stack, axial_planes
from ctrecon.support.resample import resize
from ctrecon.units import WINDOWS_HU

WATER, PHOTONS, SIZE, VIEWS = 0.0192, 1e6, 256, 30
FAN = FanBeam(1000.0, 500.0)
DETECTORS, HELIX_ROWS, BEAD_ROWS = 384, 16, (35, 62)
# A child's peak memory starts from its parent's, so each run has a small parent.
LAUNCH = """import os, sys
_, status, used = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(status, used.ru_maxrss * 1024 / 1e9)"""
TUNED_TV = "strength=4e-5,steps=700"
PICTURE = {"dpi": 130, "bbox_inches": "tight"}
BENCH = {
    "geometry": "cone",
    "source_distance_mm": 308.7,
    "detector_distance_mm": 149,
    "detector_spacing_mm": 0.7405,
    "units": "attenuation",
    "size": 208,
    "pixel_size_mm": 0.5,
}


class Rtk:
    """RTK turns about its y axis, and its z is our y."""

    def __init__(self, series: Series) -> None:
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self.itk, self.rtk, self.kind = itk, itk.RTK, itk.Image[itk.F, 3]
        self.series, self.step_mm = series, EvenStack.fit(series.planes).step_mm
        self.small = series.reference(series.grid.resized(SIZE))
        self.pixel_mm = self.small.grid.pixel_size_mm
        self.bin_mm = FAN.magnification * self.pixel_mm, FAN.magnification * self.step_mm
        nearness = 1 - SIZE * self.pixel_mm / 2 / FAN.source_distance_mm
        self.rows = 2 * int(np.ceil(len(series) / 2 / nearness))

    def image(self, array: np.ndarray, spacing: list[float]):
        image = self.itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetSpacing(spacing)
        image.SetOrigin(
            [-(n - 1) * mm / 2 for n, mm in zip(array.shape[::-1], spacing, strict=True)]
        )
        return image

    def volume(self, series: Series, air: int = 1):
        """RTK ends a volume at its outer voxels' centres, so air is put around it."""
        mu, pixel = WATER * (1 + np.asarray(series.images) / 1000), series.grid.pixel_size_mm
        return self.image(np.pad(mu, air)[:, ::-1].swapaxes(0, 1), [pixel, self.step_mm, pixel])

    def hu(self, volume) -> np.ndarray:
        return 1000 * (self.itk.array_from_image(volume).swapaxes(0, 1)[:, ::-1] / WATER - 1)

    def orbit(self, degrees: np.ndarray, heights: np.ndarray | float = 0.0):
        orbit, distances = self.rtk.ThreeDCircularProjectionGeometry.New(), (1000.0, 1500.0)
        for angle, z in np.broadcast(degrees, heights):
            orbit.AddProjection(
                *distances, float(angle % 360), 0.0, float(z), 0.0, 0.0, 0.0, float(z)
            )
        return orbit

    def run(self, step, first, second, orbit):
        step = step.New()
        step.SetInput(0, first)
        step.SetInput(1, second)
        step.SetGeometry(orbit)
        step.Update()
        return step.GetOutput()

    def project(self, volume, orbit, rows: int, rays: int = 1):
        """With so many rays across each detector."""
        shape = len(orbit.GetGantryAngles()), rows, DETECTORS * rays
        blank = self.image(np.zeros(shape), [self.bin_mm[0] / rays, self.bin_mm[1], 1.0])
        joseph = self.rtk.JosephForwardProjectionImageFilter[self.kind, self.kind]
        lines = self.itk.array_from_image(self.run(joseph, blank, volume, orbit))
        return lines.reshape(*shape[:2], -1, rays).mean(axis=-1)

    def save(self, lines: np.ndarray, orbit, path: Path) -> list[object]:
        self.itk.imwrite(self.image(lines, [*self.bin_mm, 1.0]), str(path.with_suffix(".mha")))
        self.rtk.write_geometry(orbit, str(path.with_suffix(".xml")))
        slices = "--depth", len(self.series), "--slice-spacing", self.step_mm
        return [path.with_suffix(".mha"), "--geometry-file", path.with_suffix(".xml"), *slices]

    def reconstruct(self, words: list[object], out: Path) -> tuple[np.ndarray, float, float]:
        return command([*words, "--size", SIZE, "--pixel-size", self.pixel_mm], out)

    def scores(self, image: np.ndarray) -> str:
        """Of all slices, and of those whose rays do not reach the air beyond the series' ends."""
        pairs = list(zip(image, self.small.images, strict=True))
        psnr_db = [score(*pair).psnr_db for pair in pairs]
        bias_hu = [soft_tissue_errors(*pair, self.small.grid)["bias_hu"] for pair in pairs]
        share = SIZE * self.pixel_mm / 2 / FAN.source_distance_mm
        ends = int(np.ceil(len(image) * share / (1 + share)))
        return "; ".join(
            f"{len(psnr_db[part])} slices {np.mean(psnr_db[part]):.2f} dB "
            f"(least {min(psnr_db[part]):.2f}), bias {np.mean(bias_hu[part]):.1f} HU"
            for part in (slice(None), slice(ends, -ends))
        )


def command(words: list[object], out: Path) -> tuple[np.ndarray, float, float]:
    """The image, the seconds, and the peak memory in GB."""
    words = [sys.executable, "-m", "ctrecon", "reconstruct", *words, "--out", out, "--overwrite"]
    start = time.perf_counter()
    ran = subprocess.run([sys.executable, "-c", LAUNCH, *map(str, words)], capture_output=True)
    seconds = time.perf_counter() - start
    status, peak_gb = map(float, ran.stdout.splitlines()[-1].split())
    if status:
        sys.exit(ran.stderr.decode())
    for line in ran.stderr.decode().splitlines():
        if line.startswith("warning"):
            print(line)
    return np.load(out, mmap_mode="r").copy(), seconds, peak_gb


def projector(judge: Rtk, _folder: Path) -> None:
    volume, orbit = judge.volume(judge.small), judge.orbit(np.arange(VIEWS) * 360 / VIEWS)
    back = judge.rtk.JosephBackProjectionImageFilter[judge.kind, judge.kind]
    # RTK's source starts above the patient and turns clockwise.
    angles = tuple(np.pi - np.array(even_angles_rad(VIEWS, 360)))
    cone = ConeBeam(judge.rows, judge.bin_mm[1])
    geometry = ScanGeometry(angles, DETECTORS, judge.bin_mm[0], fan=FAN, cone=cone)
    x = torch.from_numpy(WATER * (1 + np.asarray(judge.small.images) / 1000))
    operator = ctrecon.radon(VolumeGrid(judge.small.grid, len(x), judge.step_mm), geometry)
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        theirs = judge.project(volume, orbit, judge.rows)
        judge.run(back, judge.volume(judge.small), judge.image(theirs, [*judge.bin_mm, 1.0]), orbit)
        middle = time.perf_counter()
        operator.T(ours := operator(x))
        seconds.append((middle - start, time.perf_counter() - middle))
    difference = ours.numpy().swapaxes(0, 1)[..., ::-1] - theirs
    print(f"Difference from RTK: {100 * np.linalg.norm(difference) / np.linalg.norm(theirs):.2f} %")
    (first_rtk, first), (rtk, later) = seconds[0], np.min(seconds[1:], axis=0)
    print(f"{rtk / later:.1f} times as fast; {first_rtk / first:.1f} with the matrix to build")


def fdk(judge: Rtk, folder: Path) -> None:
    orbit = judge.orbit(np.arange(360))
    lines = judge.project(judge.volume(judge.small), orbit, judge.rows)
    air = replace(judge.small, images=judge.small.images.map(lambda x: 0 * x - 1000))
    blank = judge.volume(air, air=0)
    views = judge.image(lines, [*judge.bin_mm, 1.0])
    theirs = judge.run(judge.rtk.FDKConeBeamReconstructionFilter[judge.kind], blank, views, orbit)
    print("RTK:", judge.scores(judge.hu(theirs)))
    words = [*judge.save(lines, orbit, folder / "dense"), "--method", "fbp"]
    print("Ours:", judge.scores(judge.reconstruct(words, folder / "fdk.npy")[0]))


def sparse_scans(judge: Rtk, folder: Path) -> dict[str, list[object]]:
    """From the source's own pixels, with four rays across each detector."""
    volume, random = judge.volume(judge.series.reference()), np.random.default_rng(0)

    def measured(orbit, rows: int) -> np.ndarray:
        counts = random.poisson(PHOTONS * np.exp(-judge.project(volume, orbit, rows, 4)))
        return np.log(PHOTONS / counts.clip(min=0.5))

    turn, slices = np.arange(VIEWS) * 360 / VIEWS, len(judge.series)
    turns = np.arange(round(VIEWS * (slices / HELIX_ROWS + 1)) + 1) / VIEWS
    helix = judge.orbit(360 * turns, (turns - turns.mean()) * HELIX_ROWS * judge.step_mm)
    circle = judge.orbit(turn)
    heights = (np.arange(slices) - (slices - 1) / 2) * judge.step_mm
    levels = judge.orbit(turn, heights[:, None])
    np.save(folder / "fan.npy", measured(levels, 1).reshape(slices, VIEWS, -1)[..., ::-1])
    np.savetxt(folder / "angles.txt", 180 - turn)
    fan = [folder / "fan.npy", "--geometry", "fan", "--angles", folder / "angles.txt"]
    fan += ["--source-distance", 1000, "--detector-distance", 500]
    return {
        "fan": [*fan, "--detector-spacing", judge.bin_mm[0], "--slice-spacing", judge.step_mm],
        "cone": judge.save(measured(circle, judge.rows), circle, folder / "cone"),
        "helix": judge.save(measured(helix, HELIX_ROWS), helix, folder / "helix"),
    }


def sparse(judge: Rtk, folder: Path, runs: list[str]) -> None:
    scans, panels = sparse_scans(judge, folder), {"Source": np.asarray(judge.small.images)}
    for run in runs:
        name, method, *settings = run.split(",")
        words = [*scans[name], "--photons", PHOTONS, "--method", method]
        words += [word for setting in settings for word in ("--set", setting)]
        panels[run], seconds, peak_gb = judge.reconstruct(words, folder / f"{run}.npy")
        cost = f"{seconds / len(judge.series):.2f} s a slice, {peak_gb:.2f} GB"
        print(f"{run}: {judge.scores(panels[run])}; {cost}", flush=True)
    shape = round(len(judge.series) * judge.step_mm / judge.pixel_mm), SIZE
    coronal = {name: resize(x[::-1, SIZE // 2], shape) for name, x in panels.items()}
    gallery(coronal, WINDOWS_HU["soft tissue"]).savefig(folder / "coronal.png", **PICTURE)


def memory(series: Series, folder: Path) -> None:
    images = np.asarray(series.reference(series.grid.resized(SIZE)).images)
    step_mm = EvenStack.fit(series.planes).step_mm
    for slices in len(images), 10 * len(images):
        stack = Stack((slices, SIZE, SIZE), lambda index: images[index % len(images)])
        long = Series(stack, series.grid.resized(SIZE), axial_planes(slices, step_mm, step_mm))
        options = {"geometry": "helical", "views": VIEWS, "photons": PHOTONS, "overwrite": True}
        ctrecon.simulate(long, out=folder / "long.h5", **options)
        # A block's memory is the same after two steps as after all.
        peak_gb = command([folder / "long.h5", "--set", "steps=2"], folder / "long.npy")[2]
        print(f"{slices} slices: {peak_gb:.2f} GB")


def beads(source: Path) -> None:
    """Also with the axis where the beads circle, which is not where the tube does."""
    scan = bench_scan(source)
    print(scan.calibration)
    views = np.asarray(scan.sinograms).swapaxes(0, 1)
    sharp = ndimage.gaussian_filter(views, (0, 1.5, 1.5)) - ndimage.gaussian_filter(
        views, (0, 4, 4)
    )
    axis = float(np.interp(0, scan.geometry.detector_positions_mm(), range(views.shape[2])))
    slopes = ndimage.gaussian_filter(views, (0, 2, 1), (0, 0, 1))
    bead_offsets = []
    for row in BEAD_ROWS:
        near = sharp[:, row - 6 : row + 7, 60:115]
        rows, columns = np.unravel_index(near.reshape(len(near), -1).argmax(axis=1), near.shape[1:])
        walls = (
            26 + slopes[:, row, 26:40].argmax(axis=1),
            133 + slopes[:, row, 133:148].argmin(axis=1),
        )
        bead_offsets.append(60 + columns.mean() - axis)
        print(
            f"Row {row}: the tube circles {np.mean(walls) - axis:+.2f} pixels from the axis, and "
            f"the bead {bead_offsets[-1]:+.2f}. It jumps {np.abs(np.diff(rows)).max()} rows at most"
        )
    for offset in 0, np.mean(bead_offsets):
        offset_mm = scan.geometry.center_offset_mm + offset * scan.geometry.detector_spacing_mm
        moved = replace(scan, geometry=replace(scan.geometry, center_offset_mm=offset_mm))
        dense = ctrecon.reconstruct(
            moved.select(range(len(scan) // 2)), method="fbp", as_stated=True
        )
        smooth = ndimage.gaussian_filter(np.asarray(dense), 1)
        for _ in BEAD_ROWS:
            peak = np.unravel_index(smooth.argmax(), smooth.shape)
            around = smooth[tuple(slice(max(0, at - 10), at + 11) for at in peak)]
            points = np.argwhere(around > around.max() / 2)
            widths = np.sqrt(20 * np.linalg.eigvalsh(np.cov(points.T))) * scan.grid.pixel_size_mm
            print(
                f"With the axis moved {offset:.2f} pixels, a bead has axes of {widths.round(2)} mm"
            )
            around[:] = 0


def bench_scan(source: Path) -> Scan:
    scan, _ = open_scan(source, options := ScanOptions(**BENCH))
    scan = calibrated(scan, calibrate(scan, options))
    return replace(scan, sinograms=Stack.of(np.asarray(scan.sinograms)))


def bench(source: Path, folder: Path) -> None:
    scan = bench_scan(source)
    dense = np.asarray(ctrecon.reconstruct(scan, method="fbp", as_stated=True).series.images)
    # Only the rows whose rays stay within the slices can be predicted.
    kept = np.arange(0, 180, 6).tolist()
    others = scan.select_views([view for view in range(180) if view not in kept])
    rows, slices = slice(75, 100), range(len(scan) // 2 - 16, len(scan) // 2 + 16)
    few, wanted = scan.select_views(kept).select(slices), np.asarray(others.sinograms)[rows]
    operator = ctrecon.radon(few.volume, others.geometry)
    images = {"FDK, 180 views": dense[slices]}
    for method in "fbp", "art", "fista-tv", "dds", "mcg":
        images[method] = np.asarray(ctrecon.reconstruct(few, method=method).series.images)
    for name, image in images.items():
        error = operator(torch.from_numpy(image)).numpy()[rows] - wanted
        print(f"{name}: {100 * np.linalg.norm(error) / np.linalg.norm(wanted):.1f} % error")
    panels = {name: image[2] for name, image in images.items()}
    gallery(panels, (0, np.quantile(dense, 0.995))).savefig(folder / "bench.png", **PICTURE)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "studies", nargs="+", choices=["projector", "fdk", "sparse", "memory", "beads", "bench"]
    )
    arguments.add_argument("--split", choices=["val", "test"], default="test")
    arguments.add_argument("--slices", type=int, help="take so many from the volume's middle")
    arguments.add_argument("--keep", type=Path, help="a folder for the scans, images and pictures")
    arguments.add_argument(
        "--runs",
        nargs="+",
        default=["fan,mcg", "cone,mcg", "helix,mcg", "cone,fbp", f"cone,fista-tv,{TUNED_TV}"],
        help="for sparse: SCAN,METHOD[,KEY=VALUE...]",
    )
    given = arguments.parse_args()
    series = read_series(given.data / "ct" / "volumes" / given.split)
    first = (len(series) - (given.slices or len(series))) // 2
    series = series.select(range(first, len(series) - first))
    series = replace(series, images=Stack.of(np.asarray(series.images)))
    with tempfile.TemporaryDirectory() as name:
        (folder := given.keep or Path(name)).mkdir(parents=True, exist_ok=True)
        studies = {
            "projector": lambda: projector(Rtk(series), folder),
            "fdk": lambda: fdk(Rtk(series), folder),
            "sparse": lambda: sparse(Rtk(series), folder, given.runs),
            "memory": lambda: memory(series, folder),
            "beads": lambda: beads(given.data / "measured" / "bench-cone"),
            "bench": lambda: bench(given.data / "measured" / "bench-cone", folder),
        }
        for study in given.studies:
            studies[study]()


if __name__ == "__main__":
    main()
