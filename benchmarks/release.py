"""Our speed as a ratio to a release's, in one run. Leave the machine otherwise idle."""

import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASE, ROUNDS = "9a600cf", 3
# Name, then our work and the release's: a preset or a number of views, and the slices.
RACES = [
    ("fast against its default", ("fast", ":"), ("default", ":")),
    ("default against its default", ("default", ":"), ("default", ":")),
    ("best against its best", ("best", "0"), ("best", "0")),
    ("simulating 360 views at 512 pixels", (360, "0:4"), (360, "0:4")),
    ("the same for one slice", (360, "0"), (360, "0")),
]


def seconds(series: Path, work: str | int, slices: str) -> float:
    """A slice, with the package that comes first on this process's path."""
    import ctrecon

    sparse = {"views": 18, "size": 256, "ideal": True}
    options = sparse if isinstance(work, str) else {"views": work}
    with tempfile.TemporaryDirectory() as folder:
        scan = ctrecon.simulate(series, slices=slices, **options)
        if isinstance(work, str):
            scan = ctrecon.simulate(series, slices=slices, out=Path(folder, "scan.h5"), **options)
        prior, reconstruct = ctrecon.load_prior(device="cpu"), ctrecon.reconstruct
        started = time.perf_counter()
        if isinstance(work, str):
            reconstruct(scan, preset=work, prior=prior, device="cpu")
        else:
            np.asarray(scan.sinograms)
        return (time.perf_counter() - started) / len(scan)


def put_first(folder: str) -> None:
    sys.path.insert(0, folder)


def main() -> None:
    from common import parser

    series = parser(__doc__).parse_args().data / "ct" / "series"
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "ctrecon"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        fresh = multiprocessing.get_context("spawn")
        sides = [ProcessPoolExecutor(1, fresh, put_first, (each,)) for each in (str(ROOT), folder)]
        for side in sides:
            side.submit(seconds, series, "fast", "0").result()
        for name, *works in RACES:
            turns = list(zip(sides, works, strict=True)) * ROUNDS
            times = [side.submit(seconds, series, *work).result() for side, work in turns]
            ours, theirs = np.reshape(times, (ROUNDS, 2)).T
            each = theirs / ours
            print(
                f"{name}: {np.median(ours):.2f} s a slice against {np.median(theirs):.2f} s, "
                f"{np.median(each):.1f} times as fast ({each.min():.1f} to {each.max():.1f})"
            )
        for side in sides:
            side.shutdown()


if __name__ == "__main__":
    main()
