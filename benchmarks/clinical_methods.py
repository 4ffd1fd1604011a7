"""The races of `clinical.py` that time whole reconstructions."""

import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from clinical import WATER, against, psnr_db, release
from clinical import scan as clinical_scan
from scipy import ndimage

DENSE = {"geometry": "fan", "views": 720, "detectors": 736, "detector_spacing_mm": 1.286}
DENSE |= {"photons": 2.5e4}
DENSE_SLICES = "5:13"
FIELD_MM, FIELD_CENTER_PIXELS = 100, (-256, 128)


def solved(scan: Path, options: dict) -> tuple[np.ndarray, float, float]:
    """HU, seconds a slice, and the process's most GB so far."""
    import ctrecon

    ctrecon.reconstruct(np.zeros((32, 32)) - 1000, views=4, pixel_size_mm=1, preset="fast")
    started = time.perf_counter()
    hu = np.asarray(ctrecon.reconstruct(scan, device="cpu", **options))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return hu, (time.perf_counter() - started) / len(hu), peak_gb


def solved_apart(scan: Path, options: dict) -> tuple[np.ndarray, float, float]:
    """In a process of its own, so that the memory is this run's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(solved, scan, options).result()


def dense_scan(series: Path, folder: str, slices: str, **options) -> tuple[Path, np.ndarray]:
    """And its reference."""
    import ctrecon

    path = Path(folder, "scan.h5")
    scan = ctrecon.simulate(series, slices=slices, out=path, overwrite=True, **DENSE | options)
    return path, np.asarray(ctrecon.read_series(series, slices=slices).reference(scan.grid))


def dense(data: Path, _kept: Path) -> None:
    """The release takes minutes a slice for the default, so it has the first alone."""
    with tempfile.TemporaryDirectory() as folder, release() as old:
        scan, truth = dense_scan(data / "ct" / "series", folder, DENSE_SLICES)
        for method, theirs in {"fbp": "0:6", "mcg": "0"}.items():
            for slices in theirs, None:
                hu, ours, _ = solved(scan, {"method": method, "slices": slices})
                print(f"{method}, {len(hu)} slice(s): {ours:.3g} s a slice, {_scored(hu, truth)}")
            hu, seconds, _ = old(solved, scan, {"method": method, "slices": theirs})
            print(f"{method}: {against(ours, release=seconds)}, which gets {_scored(hu, truth)}")


def _scored(hu: np.ndarray, truth: np.ndarray) -> str:
    return f"{psnr_db(hu, truth[: len(hu)]):.2f} dB"


def calibration(data: Path, kept: Path) -> None:
    """In processor time. The cone is a bare array that sees one slice, drawn out along the axis."""
    import clinical_scans

    import ctrecon

    def seconds(work: Callable, rays: np.ndarray, geometry, /, **options: object) -> float:
        started, fan = time.process_time(), geometry.fan
        known = {"source_distance_mm": fan.source_distance_mm, "size": 512}
        known |= {"detector_distance_mm": fan.detector_distance_mm}
        found = work(rays, detector_spacing_mm=geometry.detector_spacing_mm, **known | options)
        print(f"{time.process_time() - started:.1f} s for {rays.shape}: {found}", flush=True)
        return time.process_time() - started

    series = ctrecon.read_series(data / "ct" / "series", slices=DENSE_SLICES).reference()
    fan = ctrecon.simulate(series, **DENSE)
    rays, options = np.asarray(fan.sinograms), {"geometry": "fan"}
    options["pixel_size_mm"] = fan.grid.pixel_size_mm
    a_slice = seconds(ctrecon.reconstruct, rays[:1], fan.geometry, as_stated=True, **options)
    for name, lines in {"fan": rays, "fan, 4 bins aside": rays[..., 8:]}.items():
        slices = seconds(ctrecon.calibrate, lines, fan.geometry, **options) / a_slice
        print(f"The {name}: as long as the default takes for {slices:.2f} of those slices")
    cone = clinical_scan("cone")[1]
    level = ctrecon.radon(series.grid, replace(cone, cone=None))(
        WATER * (1 + series.images[0] / 1000)
    )
    along_mm = np.hypot(cone.fan.source_to_detector_mm, cone.detector_positions_mm())
    slant = np.hypot(1, cone.cone.row_positions_mm()[:, None, None] / along_mm)
    rays = slant.astype(np.float32) * np.asarray(level, np.float32)
    noise = np.random.default_rng(0).standard_normal(rays.shape, np.float32)
    rays += noise * np.exp(rays / 2) / DENSE["photons"] ** 0.5
    options = {"geometry": "cone", "pixel_size_mm": 0.9, "depth": 128, "slice_spacing_mm": 1.25}
    slices = seconds(ctrecon.calibrate, rays, cone, **options) / a_slice
    print(f"The half-fan cone of 128 slices, with no offset stated: as long as for {slices:.2f}")
    made, started = clinical_scans.helix(data, kept), time.process_time()
    print(ctrecon.calibrate(made.scan, **made.options))
    slices = (time.process_time() - started) / a_slice
    print(f"The helix of {len(np.load(made.reference, 'r'))} slices: as long as for {slices:.2f}")


def peers(data: Path, kept: Path) -> None:
    """On one slice. Each peer's sharpness climbs to its best on that slice, which favours it."""
    from clinical_peers import mbirtorch_hu, svmbir_hu

    from ctrecon.io.scans.scan_file import read_scan

    with tempfile.TemporaryDirectory() as folder:
        scan, truth = dense_scan(data / "ct" / "series", folder, "5:6")
        for _ in range(2):  # the first compiles the projector
            hu, ours, _ = solved(scan, {})
        (kept / "peers").mkdir(parents=True, exist_ok=True)
        print(f"mcg: {ours:.3g} s a slice, {_scored(hu, truth)}", flush=True)
        for peer in svmbir_hu, mbirtorch_hu:
            scores, sharpness = {}, 0
            while sharpness is not None:  # the first also builds or compiles the projector
                started = time.perf_counter()
                hu = peer(read_scan(scan), sharpness, kept / "peers")
                theirs = {peer.__name__: time.perf_counter() - started}
                print(f"{sharpness}: {against(ours, **theirs)}, {_scored(hu, truth)}", flush=True)
                scores[sharpness] = psnr_db(hu, truth)
                best = max(scores, key=scores.get)
                sharpness = next((s for s in (best + 1, best - 1) if s not in scores), None)


def cone(data: Path, kept: Path) -> None:
    import clinical_scans

    _volume(data, clinical_scans.cone(data, kept), range(43, 85))


def helix(data: Path, kept: Path) -> None:
    import clinical_scans

    _volume(data, clinical_scans.helix(data, kept), range(30, 54))


def longer(data: Path, kept: Path) -> None:
    """The default's tiles are the same however long the helix is, so FBP reads it all."""
    import clinical_scans

    for turns in 8, 16:
        made = clinical_scans.helix(data, kept, turns)
        hu, _, peak_gb = solved_apart(made.scan, made.options | {"method": "fbp"})
        print(f"{turns} turns, {len(hu)} slices: {peak_gb:.2f} GB", flush=True)


def _volume(data: Path, made, tile: range) -> None:
    """FBP makes every slice. The default makes one tile of them, and takes as long for each."""
    with tempfile.TemporaryDirectory() as folder:
        fan = solved_apart(dense_scan(data / "ct" / "series", folder, DENSE_SLICES)[0], {})[1]
    print(f"The default on the dense fan: {fan:.3g} s a slice", flush=True)
    truth, slices = np.load(made.reference, "r"), f"{tile.start}:{tile.stop}"
    for options, wanted in ({"method": "fbp"}, truth), ({"slices": slices}, truth[tile]):
        hu, seconds, peak_gb = solved_apart(made.scan, made.options | options)
        figures = f"{seconds / fan:.2f} times that, {peak_gb:.1f} GB, {_scored(hu, wanted)}"
        print(f"{options}, {len(hu)} slices: {figures}", flush=True)


def scaling(data: Path, _kept: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(views: int, slices: int) -> float:
            volume = data / "ct" / "volumes" / "test"
            scan, _ = dense_scan(volume, folder, f"0:{slices}", views=views, size=256)
            return slices * solved(scan, {})[1]

        few = seconds(45, 2)
        print(f"16 times the views: {seconds(720, 2) / few:.1f} times the time")
        print(f"10 times the slices: {seconds(45, 20) / few:.1f} times the time")


def field(data: Path, _kept: Path) -> None:
    """Sharpness is the mean slope along the reference's strongest edges, over the reference's."""
    import ctrecon

    series = ctrecon.read_series(data / "ct" / "series", slices="8").reference()
    scan, pixel_mm = ctrecon.simulate(series, **DENSE | {"photons": 1e6}), FIELD_MM / 512
    side = 2 * round(series.grid.extent_mm[0] / pixel_mm / 2)
    x, y = FIELD_CENTER_PIXELS
    top, left = (side - 512) // 2 - y, (side - 512) // 2 + x
    within, zoom = np.s_[top : top + 512, left : left + 512], series.grid.pixel_size_mm / pixel_mm
    places = (np.indices((side, side))[:, *within] - (side - 1) / 2) / zoom + 511 / 2
    truth = ndimage.map_coordinates(series.images[0], places, order=3)
    slopes = ndimage.gaussian_gradient_magnitude(truth, 1)
    edges, soft = slopes > np.quantile(slopes, 0.97), (truth > -20) & (truth < 200)
    whole = replace(scan, grid=ctrecon.ImageGrid(side, side, pixel_mm, pixel_mm))
    options = {"fov_mm": FIELD_MM, "center_mm": (x * pixel_mm, y * pixel_mm)}
    for method in "fbp", "mcg":
        for name, given, more, cut in ("field", scan, options, ...), ("whole", whole, {}, within):
            hu, seconds, _ = solved(given, {"method": method} | more)
            error, found = hu[0][cut] - truth, ndimage.gaussian_gradient_magnitude(hu[0][cut], 1)
            print(
                f"{method}, {name}: sharpness {found[edges].mean() / slopes[edges].mean():.3f}, "
                f"bias {error[soft].mean():.1f} HU, RMSE {np.sqrt(np.mean(error**2)):.1f} HU, "
                f"{seconds:.3g} s",
                flush=True,
            )


RACES = dense, calibration, peers, cone, helix, longer, scaling, field
