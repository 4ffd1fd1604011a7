"""Scans of clinical size: our time beside a peer's and a release's, in one run.

projector   projection and back-projection of a fan, against ASTRA's CPU code and the release
few-views   the same for 18 parallel views, against the release; then the default
            method from the command line, start-up included
fbp         filtered back-projection of that fan, against the release
fdk         FDK of a half-fan cone, against RTK's (`pip install itk-rtk`)
volumes     the projector for that cone and for a helix, and helical FBP, against the release
dense       the default method and FBP on that fan, against the release
calibration its time for that fan, a cone and a helix, against the default method's
peers       the same against svmbir and mbirtorch (`pip install svmbir mbirtorch`), each tuned
cone        the default method and FDK on that cone, from its file
helix       the default method and FBP on a helix of DICOM-CT-PD files
longer      the memory for that helix, and for one of twice the turns
scaling     the default method with 16 times the views, and with 10 times the slices
field       a field of 100 mm against that part of a whole image with its pixels

Everything runs on as many threads as torch has: set OMP_NUM_THREADS, on an idle machine.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from release import ROOT, put_first, release_folder

BATCHES = 1, 2, 4, 6, 8, 16, 32
# Two pixels a crossing, each with a multiplication and an addition.
FLOP_A_CROSSING = 4
MATRIX_SIDE = 2048
WATER = 0.0192


@cache
def scan(name: str, views: int | None = None):
    """A grid and a geometry, of the package that comes first on this process's path."""
    from ctrecon import ConeBeam, FanBeam, ImageGrid, ScanGeometry, VolumeGrid
    from ctrecon.geometry import covering_geometry, even_angles_rad

    plane = ImageGrid(512, 512, 0.7, 0.7)
    if name == "few-views":
        return plane.resized(256), covering_geometry(plane.resized(256), even_angles_rad(18))
    if name in ("fan", "curved fan"):
        fan = FanBeam(595, 490, curved=name != "fan")
        return plane, ScanGeometry(even_angles_rad(720, 360), 736, 1.286, fan=fan)
    if name == "cone":
        rays = 512, 0.776, 148.0, FanBeam(1000, 500), ConeBeam(384, 0.776)
        volume = VolumeGrid(ImageGrid(512, 512, 0.9, 0.9), 128, 1.25)
        return volume, ScanGeometry(even_angles_rad(views or 660, 360), *rays)
    a_turn = views or 2304
    turns = np.arange(2 * a_turn) / a_turn
    gantry = np.outer((turns - 1) * 0.9 * 64 * 0.6, [0, 0, 1])
    source = gantry + np.outer(np.arange(len(turns)) % 2, [0, 5.45, 0.66])
    rays = 736, 1.286, 0.0, FanBeam(595, 490, True), ConeBeam(64, 1.095, 0, source, gantry)
    return VolumeGrid(plane, 24, 3.0), ScanGeometry(2 * np.pi * (turns % 1), *rays)


@cache
def operator(name: str, views: int | None = None):
    from ctrecon import radon

    return radon(*scan(name, views), backend="torch")


def seconds(work: Callable[[], object], rounds: int = 1) -> float:
    """The median. From three rounds on, that leaves out what a first call prepares."""
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def pair_seconds(name: str, batch: int, rounds: int, views: int | None = None) -> float:
    radon = operator(name, views)
    x = torch.rand(batch, *radon.image_shape)
    return seconds(lambda: radon.T(radon(x)), rounds) / batch


def fbp_seconds(name: str, batch: int, rounds: int, views: int | None = None) -> float:
    radon = operator(name, views)
    return seconds(partial(radon.fbp, torch.rand(batch, *radon.measurement_shape)), rounds) / batch


@contextmanager
def release() -> Iterator[Callable[..., float]]:
    """Calls one of this file's functions in a process that has the release."""
    fresh = multiprocessing.get_context("spawn")
    with release_folder() as folder, ProcessPoolExecutor(1, fresh, put_first, (folder,)) as pool:
        yield lambda *call: pool.submit(*call).result()


def against(ours: float, **peers: float) -> str:
    ratios = (
        f"{theirs / ours:.1f} times {name} ({theirs:.3g} s)" for name, theirs in peers.items()
    )
    return ", ".join([f"{ours:.3g} s", *ratios])


def projector(_: Path) -> None:
    import astra

    from ctrecon.operators.rays import trace

    grid, geometry = scan("fan")
    fan, pixel, rays = geometry.fan, grid.pixel_size_mm, trace(grid, geometry)
    distances = fan.source_distance_mm / pixel, fan.detector_distance_mm / pixel
    detector = geometry.detector_spacing_mm / pixel, geometry.detectors
    theirs = astra.create_proj_geom("fanflat", *detector, np.array(geometry.angles_rad), *distances)
    peer = astra.OpTomo(astra.create_projector("line_fanflat", theirs, astra.create_vol_geom(512)))
    peers = {"ASTRA": seconds(lambda: peer.BP(peer.FP(torch.rand(grid.shape).numpy())), 3)}
    with release() as old:
        peers["release"] = old(pair_seconds, "fan", 1, 1)
    matrix = torch.rand(MATRIX_SIDE, MATRIX_SIDE)
    peak = 2 * MATRIX_SIDE**3 / min(seconds(lambda: matrix @ matrix) for _ in range(5))
    flop = 2 * FLOP_A_CROSSING * (rays.stop - rays.start).sum()
    print(
        f"A matrix product: {peak / 1e9:.0f} GFLOP/s. The peers take one slice, ASTRA one thread."
    )
    for batch in BATCHES:
        ours = pair_seconds("fan", batch, 3)
        rate = f"{flop / ours / 1e9:.1f} GFLOP/s, {100 * flop / ours / peak:.0f} % of the product"
        print(f"A slice of {batch}: {against(ours, **peers)}; {rate}")


def few_views(series: Path) -> None:
    from ctrecon.io.images.series_files import read_series

    with release() as old:
        for batch in BATCHES:
            call = "few-views", batch, 31
            theirs = old(pair_seconds, *call)
            print(f"A slice of {batch}: {against(pair_seconds(*call), release=theirs)}")
    with release_folder() as folder:
        out = Path(folder, "result.npy")
        for count in 1, 6:
            words = [series.resolve(), "--views=18", "--size=256", "--ideal", f"--slices=0:{count}"]
            words = [sys.executable, "-m", "ctrecon", "reconstruct", *words, "--overwrite", "--out"]
            truth = read_series(series)
            truth = np.asarray(truth.reference(truth.grid.resized(256)).images)[:count]
            times, scores = [], []
            for home in (ROOT, folder) * 3:
                run = partial(subprocess.run, [*words, out], cwd=home, capture_output=True)
                times.append(seconds(partial(run, check=True)))
                scores.append(psnr_db(np.load(out), truth))
            ours, theirs = np.median(np.reshape(times, (-1, 2)), axis=0)
            quality = f"{scores[0]:.3f} dB against {scores[1]:.3f}"
            print(f"The default on {count} slices: {against(ours, release=theirs)}; {quality}")


def fbp(_: Path) -> None:
    with release() as old:
        for name, batches in {"fan": (1, 6), "curved fan": (6,)}.items():
            for batch in batches:
                theirs = old(fbp_seconds, name, batch, 1)
                ours = fbp_seconds(name, batch, 5)
                print(f"{name}, a slice of {batch}: {against(ours, release=theirs)}")
            for batch in 2, 4, 8, 16, 32:
                print(f"{name}, a slice of {batch}: {against(fbp_seconds(name, batch, 3))}")


def psnr_db(found_hu: np.ndarray, wanted_hu: np.ndarray) -> float:
    error = found_hu.clip(-1000, 2000) - wanted_hu.clip(-1000, 2000)
    return float(np.mean(10 * np.log10(3000**2 / (error**2).mean(axis=(1, 2)))))


def fdk(series: Path, photons: float | None = None) -> None:
    """Both from our views of the series, which is drawn out to fill the volume."""
    from ctrecon.io.images.series_files import read_series

    volume, geometry = scan("cone")
    hu = torch.from_numpy(np.asarray(read_series(series).images, np.float32))
    hu = torch.nn.functional.interpolate(hu[None, None], volume.shape, mode="trilinear")[0, 0]
    hu = hu.clamp(-1000, 3071).numpy()
    y = operator("cone")(WATER * (1 + hu / 1000))
    if photons:
        counts = np.random.default_rng(0).poisson(photons * np.exp(-y)).astype(np.float32)
        y = np.log(photons / counts.clip(min=0.5))
    operator("cone", 2).fbp(y[:, :2])
    found = {}
    ours = seconds(lambda: found.update(ours=operator("cone").fbp(y)))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    theirs, found["RTK"] = rtk_fdk(y, volume, geometry)
    print(f"FDK: {against(ours, RTK=theirs)}; {peak_gb:.1f} GB before RTK's turn")
    # RTK leaves out what the rows do not reach, and the corners that the fan does not.
    seen = np.s_[16:-16, 80:-80, 80:-80]
    for name, mu in found.items():
        print(f"{name}: {psnr_db(1000 * (mu[seen] / WATER - 1), hu[seen]):.2f} dB")


def rtk_fdk(y: np.ndarray, volume, geometry) -> tuple[float, np.ndarray]:
    """RTK turns clockwise about its y axis, from above the patient, and its z is our y."""
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    rtk, kind = itk.RTK, itk.Image[itk.F, 3]

    def image(array: np.ndarray, *spacing: float):
        made = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        made.SetSpacing(spacing)
        made.SetOrigin(((1 - np.array(array.shape[::-1])) * spacing / 2).tolist())
        return made

    orbit, fan = rtk.ThreeDCircularProjectionGeometry.New(), geometry.fan
    distances = float(fan.source_distance_mm), float(fan.source_to_detector_mm)
    for angle in np.degrees(geometry.angles_rad):
        orbit.AddProjection(*distances, (180 - angle) % 360, geometry.center_offset_mm, 0.0)
    bins, pixel = (
        (geometry.detector_spacing_mm, geometry.cone.row_spacing_mm),
        volume.plane.finest_mm,
    )
    weighting = rtk.DisplacedDetectorImageFilter[kind].New()
    weighting.SetInput(image(y.swapaxes(0, 1)[..., ::-1], *bins, 1.0))
    weighting.SetGeometry(orbit)
    method = rtk.FDKConeBeamReconstructionFilter[kind].New()
    method.SetInput(
        0, image(np.zeros(volume.shape).swapaxes(0, 1), pixel, volume.slice_spacing_mm, pixel)
    )
    method.SetInput(1, weighting.GetOutput())
    method.SetGeometry(orbit)
    return seconds(method.Update), itk.array_from_image(method.GetOutput()).swapaxes(0, 1)[:, ::-1]


def volumes(_: Path) -> None:
    """The release takes minutes for the whole of these, so it has a few of the views."""
    races = [("cone", pair_seconds, 16), ("helix", pair_seconds, 48), ("helix", fbp_seconds, 48)]
    with release() as old:
        for name, work, views in races:
            rounds = 3 if work is pair_seconds else 1
            theirs, ours = old(work, name, 1, rounds, views), work(name, 1, 3, views)
            what = f"{name}, {work.__name__.removesuffix('_seconds')}"
            print(f"{what}, {views} views a turn: {against(ours, release=theirs)}")
            whole, (volume, geometry) = work(name, 1, 1), scan(name)
            print(f"{what}, {geometry}: {whole:.3g} s, {whole / volume.slices:.3g} s a slice")


def main() -> None:
    import clinical_methods
    from common import parser

    kernels = projector, few_views, fbp, fdk, volumes
    races = {race.__name__.replace("_", "-"): race for race in (*kernels, *clinical_methods.RACES)}
    arguments = parser(__doc__)
    arguments.formatter_class = argparse.RawDescriptionHelpFormatter
    arguments.add_argument("races", nargs="+", choices=races)
    arguments.add_argument("--keep", type=Path, default=Path("clinical"), help="for the scans")
    arguments.add_argument("--photons", type=float, help="a ray, for fdk; by default no noise")
    given = arguments.parse_args()
    for name in given.races:
        print(f"{name}, on {torch.get_num_threads()} threads", flush=True)
        if races[name] not in kernels:
            races[name](given.data, given.keep)
        elif name == "fdk":
            fdk(given.data / "ct" / "series", given.photons)
        else:
            races[name](given.data / "ct" / "series")


if __name__ == "__main__":
    main()
