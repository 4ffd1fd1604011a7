"""How well `--samples 4` covers and ranks the true error, and `--check` predicts the contrast.

scans       every mix of method, preset, views, dose and beam, on slices
cones       each method, preset, view count and dose, on a series
views       the default method from 18 to 720 views
beyond      scans and a prior that `scans` leaves out
candidates  three estimates of the error, on the same runs
fit         the weights of the chosen one, on `train`
timing      what --check costs
"""

import itertools
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import parser
from scipy import optimize, stats

import ctrecon
from ctrecon import Series
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.lesion_check import DISC, MOST_SITES
from ctrecon.evaluation.metrics import body_mask
from ctrecon.evaluation.soft_tissue import contrast_kept, disc_coverage, lesion_sites
from ctrecon.series import Stack
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.posing import joined
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of
from ctrecon.volumes.uncertainty import Trials, smoothed, trials
from ctrecon.workflows.values import Reconstruction

SAMPLES, SIZE, SLICES_A_CELL, CONE_SLICES = 4, 256, 2, 10
METHODS = [{"method": m, "preset": p} for m in ("mcg", "dds") for p in ("fast", "default")]
SCANS = [{"views": v, "photons": p} for v in (18, 30, 60) for p in (1e4, 1e6)]
BEYOND = [
    ({"views": 8, "photons": 1e5}, {}),
    ({"views": 18, "ideal": True}, {}),
    ({"views": 30, "photons": 1e6}, {"prior": "bundled-ncsnpp", "preset": "fast"}),
]
FITTED_SLICES, FITTED_PIXELS, COVERED_SHARE = 48, 2000, 0.94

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


def calibration(series: Series, scan: dict, method: dict) -> tuple[dict, Reconstruction]:
    result = ctrecon.reconstruct(series, size=SIZE, samples=SAMPLES, **scan, **method)
    truth = np.asarray(series.reference(result.series.grid).aligned_with(result.series))
    body = np.array([body_mask(image) for image in truth])
    return judged(np.asarray(result) - truth, np.asarray(result.deviation), body), result


def measured(series: Series, scan: dict[str, object], method: dict[str, str]) -> dict[str, float]:
    figures, result = calibration(series, scan, method | {"check": True})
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


def views(cases: list[Series], _data: Path) -> Findings:
    turns = itertools.cycle(cases)
    for count, photons in itertools.product((18, 60, 180, 720), (1e4, 1e5, 1e6)):
        scan = {"views": count, "photons": photons}
        yield [f"{count} views", str(scan)], calibration(next(turns), scan, {})[0]


def beyond(cases: list[Series], _data: Path) -> Findings:
    turns = itertools.cycle(cases)
    for scan, method in BEYOND:
        for series in itertools.islice(turns, SLICES_A_CELL):
            yield [str(scan | method)], calibration(series, scan, method)[0]


def posed(series: Series, preset: str = "default", **options) -> tuple[TileSolver, Problem, list]:
    scan, solver = ctrecon.simulate(series, **options), Solver.choose("mcg", preset)
    job = TileSolver(scan, solver, ctrecon.load_prior(device="cpu"), torch.device("cpu"), SAMPLES)
    tile = job.posed(tiles_of(job.scan)[0])
    return job, joined([tile], job.device), tile.keys


def pilot_error_hu(found: Trials, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """And the body."""
    truth = series.reference(series.grid.resized(found.pilot.shape[-1])).images[0]
    return AIR_HU + HU_PER_UNIT * found.pilot[0] - truth, body_mask(truth)


def candidates(cases: list[Series], _data: Path) -> Findings:
    for options, series in zip(2 * SCANS, [*cases, *cases[::-1]], strict=False):
        job, problem, keys = posed(series, size=SIZE, **options)
        found = trials(job, problem, keys)
        runs = [job.solver(problem, job.prior, Noise(0, run, keys)) for run in range(SAMPLES)]
        estimates = {
            "the runs' spread": smoothed(torch.cat(runs).var(dim=0).numpy(), 1.5) ** 0.5,
            "the rescans' error": smoothed(found.rescanned, 1.5) ** 0.5,
            "the fitted law": found.deviation(),
        }
        error, body = pilot_error_hu(found, series)
        for name, deviation in estimates.items():
            groups = [name, f"{name}, {options['photons']:g} photons"]
            yield groups, judged(error, HU_PER_UNIT * deviation[0], body)


def fit(cases: list[Series], _data: Path) -> Findings:
    """The likeliest weights for Laplace errors, with the constant then set by the coverage."""
    random, signs, errors = np.random.default_rng(0), [], []
    for index in np.resize(random.permutation(len(cases)), FITTED_SLICES):
        noise = (
            {"ideal": True}
            if random.random() < 0.1
            else {"photons": stats.loguniform.rvs(5e3, 5e6, random_state=random)}
        )
        scan = {
            "size": SIZE // 2 if random.random() < 0.15 else SIZE,
            "views": round(stats.loguniform.rvs(10, 720, random_state=random)),
            "geometry": str(random.choice(["parallel", "fan"])),
        }
        found = trials(*posed(cases[index], random.choice(["fast", "default"]), **scan, **noise))
        error, body = pilot_error_hu(found, cases[index])
        pixels, named = random.choice(np.flatnonzero(body), FITTED_PIXELS), found.signs()
        signs.append(np.stack([sign.ravel()[pixels] for sign in named.values()], axis=1))
        errors.append(np.abs(error.ravel()[pixels]) / HU_PER_UNIT)
    x, error = np.concatenate(signs).astype(float), np.concatenate(errors)
    weights = optimize.minimize(lambda w: np.mean(x @ w + error / np.exp(x @ w)), 0 * x[0]).x
    law = dict(zip(named, weights, strict=True))
    law["constant"] += np.log(np.quantile(error / np.exp(x @ weights), COVERED_SHARE) / 2)
    yield ["weights"], law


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
    studies = {
        study.__name__: study for study in (scans, cones, views, beyond, candidates, fit, timing)
    }
    options = parser(__doc__)
    options.add_argument("split", choices=("train", "val", "test"))
    options.add_argument("study", choices=studies)
    given = options.parse_args()
    cases = load_cases(given.data / "ct" / given.split, slices_per_patient=1)
    series = given.data / "ct" / ("series" if given.split == "test" else "series-val")
    groups = defaultdict(lambda: defaultdict(list))
    for names, figures in studies[given.study]([case.series.reference() for case in cases], series):
        print(names[:2], {name: round(float(v), 3) for name, v in figures.items()}, file=sys.stderr)
        for group, (name, value) in itertools.product(names, figures.items()):
            groups[group][name].append(value)
    for group, figures in sorted(groups.items()):
        print(f"{group}:", "; ".join(f"{name} {np.mean(v):.3g}" for name, v in figures.items()))


if __name__ == "__main__":
    main()
