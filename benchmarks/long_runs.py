"""Peak memory, its growth with a series' length, and recovery from kills. Linux only."""

import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pydicom
from common import parser

from ctrecon.io.images.series_files import read_series

KILLED_RUNS = 20


def command(source: Path, out: Path, words: str) -> list[str]:
    return [
        sys.executable,
        "-m",
        "ctrecon",
        "reconstruct",
        str(source),
        "--out",
        str(out),
        *words.split(),
    ]


def measure(source: Path, out: Path, words: str) -> float:
    started = time.perf_counter()
    process = subprocess.Popen(command(source, out, words), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed")
    seconds = time.perf_counter() - started
    print(
        f"{len(read_series(out))} slices, {words}: {usage.ru_maxrss >> 10} MiB, {seconds:.1f} s",
        flush=True,
    )
    return seconds


def memory(series: Path, scratch: Path) -> None:
    measure(series, scratch / "small", "--views 30 --size 256")
    measure(series, scratch / "native", "--views 30")
    measure(series, scratch / "dense", "--views 720 --method fbp --backend torch --slices 0:2")


def length(series: Path, scratch: Path) -> None:
    """The one-slice run shows what start-up costs."""
    dataset = pydicom.dcmread(min(series.rglob("*.dcm")))
    for count in (1, 50, 500):
        (folder := scratch / f"source-{count}").mkdir()
        for index in range(count):
            dataset.InstanceNumber = index + 1
            dataset.SOPInstanceUID = pydicom.uid.generate_uid()
            dataset.ImagePositionPatient[2] = 2.5 * index
            dataset.save_as(folder / f"{index}.dcm")
        measure(folder, scratch / f"out-{count}", "--views 18 --method fbp")


def kills(series: Path, scratch: Path) -> None:
    """Kill at a random moment after the run has begun to write, then run the command again."""
    words = "--views 12 --size 64 --photons 1e5 --samples 2 --set steps=3 --ideal"

    def start(out: Path) -> subprocess.Popen:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command(series, out, words), **quiet)
        while process.poll() is None and not Path(f"{out}.partial").exists():
            time.sleep(0.005)
        return process

    def pixels(out: Path) -> np.ndarray:
        return np.array([read_series(Path(f"{out}{suffix}")).images for suffix in ("", "_std")])

    process, started = start(scratch / "whole"), time.perf_counter()
    while process.poll() is None and not (scratch / "whole").exists():
        time.sleep(0.005)
    writing_seconds = time.perf_counter() - started
    process.wait()
    whole, moments, same, pieces = pixels(scratch / "whole"), random.Random(0), 0, []
    while len(pieces) < KILLED_RUNS:
        process = start(out := scratch / "killed" / "out")
        with suppress(subprocess.TimeoutExpired):
            process.wait(moments.uniform(0, writing_seconds))
        process.kill()
        process.wait()
        if Path(f"{out}.partial").exists():
            pieces.append(len(list(Path(f"{out}.partial").glob("*.npz"))))
            same += start(out).wait() == 0 and np.array_equal(pixels(out), whole)
        shutil.rmtree(out.parent)
    print(f"{same} of {KILLED_RUNS} killed runs ended in the uninterrupted result")
    print(f"Kills after 0, 1, 2... finished slabs: {np.bincount(pieces).tolist()}")


def main() -> None:
    studies = {study.__name__: study for study in (memory, length, kills)}
    options = parser(__doc__)
    options.add_argument("study", choices=studies)
    given = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        studies[given.study](given.data / "ct" / "series", Path(scratch))


if __name__ == "__main__":
    main()
