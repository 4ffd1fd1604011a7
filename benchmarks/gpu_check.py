"""Run the CUDA tests, check a GPU's results against the CPU's, and time them: `make gpu-check`."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import ctrecon
from ctrecon import ConeBeam, FanBeam, ImageGrid, InputError, Operator, VolumeGrid, radon
from ctrecon.geometry import ScanGeometry, covering_geometry, even_angles_rad
from ctrecon.io.images.examples import head_slice
from ctrecon.operators.backends import has_astra
from ctrecon.operators.cuda.trial import triton_works
from ctrecon.support.devices import best_device, choose_device, processor_name

TESTS_SECONDS, TIMED_SECONDS = 300, 1.0
# Relative errors of a projection and of its adjoint. ASTRA's are another model of the same rays.
TOLERANCES = {"torch": (1e-4, 1e-4), "astra": (0.02, 0.1)}
# The prior may work in bf16 on one device and not on the other.
PSNR_TOLERANCE_DB = 0.3


def tests_pass() -> bool:
    command = sys.executable, "-m", "pytest", "-q", "-m", "cuda"
    try:
        ended = subprocess.run(command, cwd=Path(__file__).parents[1], timeout=TESTS_SECONDS)
    except subprocess.TimeoutExpired:
        print(f"The tests were stopped after {TESTS_SECONDS} s.")
        return False
    return ended.returncode == 0


def scans(size: int) -> Iterator[tuple[str, ImageGrid | VolumeGrid, ScanGeometry, int]]:
    """Each with its name and the size of its batch."""
    fine, coarse = (ImageGrid(n, n, 350 / n, 350 / n) for n in (size, size // 2))
    fan, views = FanBeam(600, 450), size * 45 // 32
    yield "parallel", coarse, covering_geometry(coarse, even_angles_rad(18)), 1
    yield "fan", fine, covering_geometry(fine, even_angles_rad(views, 360), fan), size // 16
    volume = VolumeGrid(coarse, size // 8, coarse.pixel_size_mm)
    circle = covering_geometry(coarse, even_angles_rad(views // 2, 360), fan)
    rows = ConeBeam(volume.slices, circle.detector_spacing_mm)
    yield "cone", volume, replace(circle, cone=rows), 1
    climb = np.outer(np.linspace(-0.25, 0.25, circle.views), [0, 0, volume.slices])
    climb *= volume.slice_spacing_mm
    rows = ConeBeam(volume.slices // 2, circle.detector_spacing_mm, 0, climb, climb)
    yield "helix", volume, replace(circle, cone=rows), 1


def blob(shape: tuple[int, ...]) -> Tensor:
    """Smooth, and off the middle along each axis, so that any mirroring shows."""
    axes = torch.meshgrid(*(torch.linspace(-2.5, 3.5, n) for n in shape), indexing="ij")
    return (-torch.stack(axes).square().sum(dim=0)).exp()


def pair(operator: Operator, x: Tensor) -> tuple[Tensor, Tensor]:
    y = operator(x)
    return y, operator.T(y)


def milliseconds(work: Callable[[], tuple[Tensor, Tensor]]) -> float:
    started, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < TIMED_SECONDS:
        work()[1].sum().item()  # which waits for the device
        count += 1
    return 1000 * elapsed / count


def projectors_agree(device: torch.device, size: int) -> bool:
    passed = []
    for name, grid, geometry, batch in scans(size):
        reference = radon(grid, geometry)
        x = blob(grid.shape) * torch.linspace(1, 2, batch).view(-1, *[1] * len(grid.shape))
        wanted, there = pair(reference, x), x.to(device)
        print(f"\n{name}: {geometry}, {batch} x {grid.shape}")
        print(f"  CPU    {milliseconds(partial(pair, reference, x)):9.2f} ms a pair")
        for backend in ["torch", "astra"] if has_astra() else ["torch"]:
            try:
                operator = radon(grid, geometry, backend=backend, device=device)
            except InputError as refusal:
                print(f"  {backend}: {refusal}")
                continue
            is_triton = backend == "torch" and triton_works(device, cone=operator.is_volume)
            found = pair(operator, there)
            errors = [
                float((ours.cpu() - right).norm() / right.norm())
                for ours, right in zip(found, wanted, strict=True)
            ]
            repeats = all(map(torch.equal, found, pair(operator, there)))
            passed.append(np.less(errors, TOLERANCES[backend]).all() and (repeats or not is_triton))
            print(
                f"  {'triton' if is_triton else backend:6} "
                f"{milliseconds(partial(pair, operator, there)):9.2f} ms a pair, "
                f"errors {errors[0]:.0e} and {errors[1]:.0e}, "
                f"{'the same' if repeats else 'other'} bits twice: {verdict(passed[-1])}"
            )
    return all(passed)


def default_method_agrees(device: torch.device, size: int) -> bool:
    source, passed = head_slice(), []

    def solved(scan: ctrecon.Scan, place: str) -> tuple[np.ndarray, float, float]:
        started = time.perf_counter()
        series = ctrecon.reconstruct(scan, device=place).series
        image, seconds = np.asarray(series.images), time.perf_counter() - started
        return image, seconds, ctrecon.evaluate(series, source).mean.psnr_db

    dense = {"views": size * 45 // 32, "size": size, "geometry": "fan"}
    for protocol in {"views": 18, "size": size // 2}, dense:
        scan = ctrecon.simulate(source, photons=1e5, **protocol)
        print(f"\nThe default method, run twice and timed the second time: {scan.geometry}")
        results = []
        for place in "cpu", str(device):
            (first, *_), (image, seconds, psnr_db) = solved(scan, place), solved(scan, place)
            moved = np.abs(image - first).max()
            print(f"  {place:6} {seconds:9.2f} s, {psnr_db:.2f} dB, runs differ by {moved:g} HU")
            results.append((image, psnr_db))
        (wanted, wanted_db), (found, found_db) = results
        passed.append(abs(found_db - wanted_db) < PSNR_TOLERANCE_DB)
        apart = np.abs(found - wanted).mean()
        print(f"  The devices differ by {apart:.2g} HU on average: {verdict(passed[-1])}")
    return all(passed)


def verdict(passed: bool) -> str:
    return "ok" if passed else "FAILED"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="run small, and on the CPU alone")
    rehearses, started = parser.parse_args().rehearse, time.perf_counter()
    name, problem = ("cpu", "") if rehearses else best_device()
    if name != "cuda" and not rehearses:
        sys.exit(f"Nothing was checked: {problem or 'there is no CUDA GPU here'}.")
    device, size = choose_device(name), 64 if rehearses else 512
    card = "No GPU" if rehearses else torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    print(f"{card}; {processor_name()} on {threads} threads; torch {torch.__version__}", flush=True)
    if not has_astra():
        print("ASTRA is not installed, and is left out.")
    checks = {
        "CUDA tests": tests_pass(),
        "projectors": projectors_agree(device, size),
        "default method": default_method_agrees(device, size),
    }
    if not rehearses:
        checks["Triton in use"] = all(triton_works(device, cone=cone) for cone in (False, True))
    print("", *(f"{check}: {verdict(passed)}" for check, passed in checks.items()), sep="\n")
    print(f"{time.perf_counter() - started:.0f} s." + " A rehearsal: no GPU was used." * rehearses)
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
