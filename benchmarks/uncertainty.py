"""How well `--samples 4` covers and ranks the true error, and `--check` predicts the contrast.

`scans` crosses the settings on slices, `cones` takes a series, and `candidates` compares estimates.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import parser
from scipy import ndimage, stats

import ctrecon
from ctrecon import Series
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.lesion_check import DISC, MOST_SITES
from ctrecon.evaluation.metrics import body_mask
from ctrecon.evaluation.soft_tissue import contrast_kept, disc_coverage, lesion_sites
from ctrecon.series import Stack
from ctrecon.solvers.table import Solver
from ctrecon.units import HU_PER_UNIT
from ctrecon.volumes.solving import BlockSolver
from ctrecon.volumes.uncertainty import pilot_variance, trials

SAMPLES, SIZE, SLICES_A_CELL, CONE_SLICES = 4, 256, 3, 10
METHODS = [{"method": m, "preset": p} for m in ("mcg", "dds") for p in ("fast", "default")]
SCANS = [{"views": v, "photons": p} for v in (18, 30, 60) for p in (1e4, 1e6)]

# The figures of a slice, with the names of the means that they go into.
Findings = Iterator[tuple[list[str], dict[str, float]]]


def groups_of(cell: dict[str, object]) -> list[str]:
    names = ["all", f"cell {cell}", *(f"{key} {value}" for key, value in cell.items())]
    is_default = (cell["method"], cell["preset"]) == ("mcg", "default")
    return names + ["the default", f"the default at {cell['views']} views"] * is_default


def judged(error: np.ndarray, deviation: np.ndarray, body: np.ndarray) -> dict[str, float]:
    error, deviation = np.abs(error)[body], deviation[body]
    rank = stats.spearmanr(error, deviation).statistic
    return {"within two deviations, %": 100 * np.mean(error <= 2 * deviation), "rank": rank}


def with_lesions(series: Series) -> Series | None:
    """Spheres about the middle slice, which are discs if it is alone."""
    middle, radius = len(series) // 2, DISC.diameter_mm / 2
    sites = lesion_sites(series.images[middle], series.grid, DISC.diameter_mm, MOST_SITES)
    hu = np.asarray(series)
    for image, plane in zip(hu, series.planes, strict=True):
        left = radius**2 - (plane.height_mm - series.planes[middle].height_mm) ** 2
        if sites and left > 0:
            image += DISC.contrast_hu * disc_coverage(sites, series.grid, 2 * left**0.5)
    return replace(series, images=Stack.of(hu)) if sites else None


def measured(series: Series, scan: dict[str, object], method: dict[str, str]) -> dict[str, float]:
    result = ctrecon.reconstruct(series, size=SIZE, samples=SAMPLES, check=True, **scan, **method)
    truth = np.asarray(series.reference(result.series.grid).aligned_with(result.series))
    body = np.array([body_mask(image) for image in truth])
    figures = judged(np.asarray(result) - truth, np.asarray(result.deviation), body)
    if result.check.kept is not None and (sick := with_lesions(series)):
        kept = true_contrast(series, sick, scan, method)
        figures["--check off by, points"] = 100 * abs(result.check.kept - kept)
    return figures


def true_contrast(series: Series, sick: Series, scan: dict, method: dict[str, str]) -> float:
    """The lesions are in the source's own pixels, and both scans get one draw of other noise."""
    plain, clean, other = (
        ctrecon.simulate(each, size=SIZE, seed=1, **scan | {"photons": photons})
        for each, photons in ((series, scan["photons"]), (series, None), (sick, None))
    )
    lines = np.asarray(plain.sinograms) + np.asarray(other.sinograms) - np.asarray(clean.sinograms)
    without, found = (
        ctrecon.reconstruct(replace(plain, sinograms=Stack.of(each)), **method).series
        for each in (np.asarray(plain.sinograms), lines)
    )
    before, after = (
        np.asarray(s.reference(found.grid).aligned_with(found)) for s in (series, sick)
    )
    middle = np.abs(after - before).sum(axis=(1, 2)).argmax()
    return contrast_kept(
        (np.asarray(found) - np.asarray(without))[middle], (after - before)[middle]
    )


def scans(cases: list[Series], _data: Path) -> Findings:
    """Each cell takes the next few patients in turn."""
    turns = itertools.cycle(cases)
    for scan, geometry, method in itertools.product(SCANS, ("parallel", "fan"), METHODS):
        for series in itertools.islice(turns, SLICES_A_CELL):
            options = scan | {"geometry": geometry}
            yield groups_of(options | method), measured(series, options, method)


def cones(_cases: list[Series], data: Path) -> Findings:
    series = ctrecon.read_series(data).select(range(CONE_SLICES))
    for scan, method in zip(SCANS, itertools.cycle(METHODS[:3]), strict=False):
        options = scan | {"geometry": "cone"}
        yield groups_of(options | method), measured(series, options, method)


def candidates(cases: list[Series], _data: Path) -> Findings:
    prior = ctrecon.load_prior(device="cpu")
    for options, series in itertools.product([*SCANS[:2], *SCANS[-2:]], cases):
        scan, maps = ctrecon.simulate(series, size=SIZE, **options), {}

        def each_estimate(job, blocks, problem, _mean, variance, maps=maps):
            found = trials(job, blocks, problem, SAMPLES)
            plain = {"spread": variance.numpy(), "rescans": found.rescanned, "halves": found.halved}
            maps |= {
                name: ndimage.gaussian_filter(v, 1.5, axes=(1, 2)) for name, v in plain.items()
            }
            maps["both"] = pilot_variance(found)
            return maps["both"]

        each_estimate.runs = 0
        job = BlockSolver(scan, Solver.choose(), prior, torch.device("cpu"), SAMPLES)
        job.deviation, truth = each_estimate, series.reference(scan.grid).images[0]
        error, body = job.solve(job.blocks[0]).images[0] - truth, body_mask(truth)
        for name, variance in maps.items():
            yield (
                [f"{name}, {options}"],
                judged(error, HU_PER_UNIT * variance[0] ** 0.5, body),
            )


def timing(_cases: list[Series], data: Path) -> Findings:
    """Leave the machine otherwise idle."""
    prior, scan = ctrecon.load_prior(), ctrecon.simulate(data, views=18, size=SIZE, photons=1e6)
    scan = replace(scan, sinograms=Stack.of(np.asarray(scan.sinograms)))
    for preset, _ in itertools.product(("fast", "default"), range(3)):
        marks = [time.perf_counter()]

        def mark(*_, marks=marks):
            marks[1:] = [time.perf_counter()]

        ctrecon.reconstruct(scan, prior=prior, preset=preset, check=True, progress=mark)
        slices = len(scan) * (time.perf_counter() - marks[1]) / (marks[1] - marks[0])
        yield [preset], {"slices' time that --check adds": slices}


def main() -> None:
    studies = {study.__name__: study for study in (scans, cones, candidates, timing)}
    options = parser(__doc__)
    options.add_argument("split", choices=("val", "test"))
    options.add_argument("study", choices=studies)
    given = options.parse_args()
    cases = load_cases(given.data / "ct" / given.split, slices_per_patient=1)
    series = given.data / "ct" / ("series" if given.split == "test" else "series-val")
    groups = defaultdict(lambda: defaultdict(list))
    for names, figures in studies[given.study]([case.series.reference() for case in cases], series):
        for group, (name, value) in itertools.product(names, figures.items()):
            groups[group][name].append(value)
    for group, figures in sorted(groups.items()):
        print(f"{group}:", "; ".join(f"{name} {np.mean(v):.3g}" for name, v in figures.items()))


if __name__ == "__main__":
    main()
