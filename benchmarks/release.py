"""Our scores and speed beside a release's, in one run. Leave the machine otherwise idle."""

import csv
import logging
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASE = "f58f204"
SPARSE = {"views": 18, "size": 256, "ideal": True}
ROUND = {"views": 30, "size": 256, "photons": 1e6, "slices": "5:13"}
# Each scan of `ct/series`, and the preset that solves it. The release simulates them for both.
SCANS = {
    "fast": (SPARSE | {"slices": "0:6"}, "fast"),
    "default": (SPARSE | {"slices": "0:6"}, "default"),
    "best": (SPARSE | {"slices": "0"}, "best"),
    "cone": (ROUND | {"geometry": "cone"}, "fast"),
    "helix": (ROUND | {"geometry": "helical", "detector_rows": 4}, "fast"),
}


@contextmanager
def release_folder() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "ctrecon"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        yield folder


@contextmanager
def both_sides() -> Iterator[list[ProcessPoolExecutor]]:
    """A process that imports this checkout, and one that imports the release."""
    with release_folder() as folder:
        start = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), put_first)
        with start((str(ROOT),)) as ours, start((folder,)) as theirs:
            yield [ours, theirs]


def put_first(folder: str) -> None:
    sys.path.insert(0, folder)
    logging.disable(logging.WARNING)


def simulate(series: Path, scan: Path, options: dict) -> None:
    import ctrecon

    ctrecon.simulate(series, out=scan, **options)


def race(name: str, data: Path, scan: Path) -> tuple[float, float]:
    """The PSNR, and the seconds: a slice for a scan, and in all for a command."""
    import ctrecon

    prior = ctrecon.load_prior(device="cpu")
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        if name == "demo":
            return ctrecon.demo(out=out)["MCG"].psnr_db, time.perf_counter() - started
        if name == "quick":
            report = ctrecon.benchmark("quick", out=out, device="cpu")
            seconds = time.perf_counter() - started
            rows = csv.DictReader(report.with_name("slices.csv").read_text("utf-8").splitlines())
            return np.mean([float(row["psnr_db"]) for row in rows]), seconds
    result = ctrecon.reconstruct(scan, preset=SCANS[name][1], prior=prior, device="cpu")
    seconds = (time.perf_counter() - started) / len(result.series)
    return ctrecon.evaluate(result, data / "ct" / "series").mean.psnr_db, seconds


def main() -> None:
    from common import parser

    options = parser(__doc__)
    options.add_argument("races", nargs="*", default=["demo", "quick", *SCANS])
    options.add_argument("--rounds", type=int, default=3)
    given = options.parse_args()
    with both_sides() as sides, tempfile.TemporaryDirectory() as folder:
        for side in sides:
            side.submit(race, "demo", given.data, Path()).result()
        for name in given.races:
            scan = Path(folder, f"{name}.h5")
            if name in SCANS:
                sides[1].submit(
                    simulate, given.data / "ct" / "series", scan, SCANS[name][0]
                ).result()
            runs = [
                side.submit(race, name, given.data, scan).result() for side in sides * given.rounds
            ]
            (psnr_db, seconds), (their_db, theirs) = np.reshape(runs, (-1, 2, 2)).transpose(1, 2, 0)
            each = seconds / theirs
            print(
                f"{name}: {psnr_db[0]:.3f} dB against {their_db[0]:.3f}; "
                f"{np.median(seconds):.2f} s against {np.median(theirs):.2f}, "
                f"{np.median(each):.2f} times the time ({each.min():.2f} to {each.max():.2f})",
                flush=True,
            )


if __name__ == "__main__":
    main()
