"""What training costs: one step of the paper's network, and the memory and time of loading.

    python benchmarks/training.py paper --data CT_DIR
    python benchmarks/training.py loading --data CT_DIR

CT_DIR is a DICOM tree with train, val and test folders. Figures go to stdout as JSON.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError
from pydicom.uid import generate_uid

import ctrecon
from ctrecon.io.files.text import parse_assignments, read_toml, with_overrides
from ctrecon.io.models.dataset import Split
from ctrecon.series import Series, Stack, axial_planes

RECIPES = Path(__file__).parents[1] / "training"
COPIED_UIDS = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID", "FrameOfReferenceUID")
Figures = dict[str, Any]


def paper(options: argparse.Namespace, scratch: Path) -> Figures:
    """Take one training step with the paper's recipe on the CPU, then three of mcg-pc."""
    preparation, data = scratch / "prepare.toml", scratch / "data.h5"
    preparation.write_text(f"size = {options.size}")
    ctrecon.prepare(options.data, out=data, recipe=preparation)
    started = time.perf_counter()
    weights, log = _train("ncsnpp-paper.toml", data, scratch, 1, options.settings)
    trained = time.perf_counter()

    prior, test = ctrecon.load_prior(weights, device="cpu"), Split(data, "test")
    series = Series(Stack.of(test.image(0)), test.grid(0), axial_planes(1, 1))
    loaded = time.perf_counter()
    result = ctrecon.reconstruct(
        series,
        method="mcg-pc",
        preset="paper",
        settings={"steps": 3},
        prior=prior,
        views=18,
        ideal=True,
        device="cpu",
    )
    assert result is not None
    return {
        "parameters": sum(weight.numel() for weight in prior.network.parameters()),
        "loss": log[0]["loss"],
        "skipped_steps": log[0]["skipped_steps"],
        "training_seconds_with_saving": trained - started,
        "mcg_pc_seconds": time.perf_counter() - loaded,
        "mcg_pc_is_finite": bool(np.isfinite(result.series.images[0]).all()),
        "peak_mib": _peak_mib(),
    }


def loading(options: argparse.Namespace, scratch: Path) -> Figures:
    """Find the peak memory of prepare and the loader, and loading's share of a training step."""
    figures: Figures = {}
    for copies in (1, options.copies):
        tree, data = scratch / "tree", scratch / f"{copies}x.h5"
        _copy_tree(options.data, tree, copies)
        figures[f"{copies}x"] = {
            "prepare_peak_mib": _in_new_process(_prepare, tree, data),
            "loader_peak_mib": _in_new_process(_load_every_slice, data, options.settings),
            "training_slices": len(Split(data, "train")),
        }
    _, log = _train("bundled.toml", data, scratch, options.steps + 1, options.settings)
    seconds = np.array([1 / line["images_per_second"] for line in log[1:]])  # the first warms up
    shares = [line["loading_share"] for line in log[1:]]
    return figures | {"loading_share": np.average(shares, weights=seconds)}


def _train(
    name: str, data: Path, scratch: Path, steps: int, settings: Figures
) -> tuple[Path, list[Figures]]:
    batch = with_overrides(read_toml(RECIPES / name), settings)["batch"]
    short = {"images": steps * batch, "machine.log_steps": 1, "validation.every_images": 0}
    run = scratch / "run"
    done = ctrecon.train(
        RECIPES / name, data=data, out=run, settings=settings | short, device="cpu"
    )
    return done.weights, list(map(json.loads, (run / "log.jsonl").read_text().splitlines()))


def _copy_tree(source: Path, tree: Path, copies: int) -> None:
    """Fill `tree` up to `copies` copies of the training split, each with patients of its own."""
    for copy in range(copies):
        folder = tree / "train" / str(copy)
        if folder.exists():
            continue
        for path in filter(Path.is_file, (source / "train").rglob("*")):
            try:
                dataset = pydicom.dcmread(path)
            except InvalidDicomError:
                continue
            dataset.PatientID = f"{dataset.get('PatientID', '')}-{copy}"
            for keyword in filter(dataset.__contains__, COPIED_UIDS):
                dataset[keyword].value = generate_uid(
                    entropy_srcs=[f"{dataset.get(keyword)} {copy}"]
                )
            dataset.file_meta.MediaStorageSOPInstanceUID = dataset.get("SOPInstanceUID")
            target = folder / path.relative_to(source / "train")
            target.parent.mkdir(parents=True, exist_ok=True)
            dataset.save_as(target)


def _prepare(tree: Path, data: Path) -> float:
    ctrecon.prepare(tree, out=data)
    return _peak_mib()


def _load_every_slice(data: Path, settings: Figures) -> float:
    # Imported here to keep torch out of the memory that prepare is charged with.
    from ctrecon.learning.data.samples import NoisySamples
    from ctrecon.learning.recipe import Recipe

    recipe = Recipe.parse(with_overrides(read_toml(RECIPES / "bundled.toml"), settings), "recipe")
    samples = NoisySamples(Split(data, "train"), recipe)
    for index in range(len(samples.pool)):
        samples[index]
    return _peak_mib()


def _in_new_process(work: Callable[..., float], *arguments: object) -> float:
    """A process's peak never falls, so each measurement needs its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, *arguments).result()


def _peak_mib() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    subparsers, commands = parser.add_subparsers(required=True), {}
    for measure in (paper, loading):
        command = commands[measure] = subparsers.add_parser(measure.__name__, help=measure.__doc__)
        command.set_defaults(measure=measure)
        command.add_argument("--data", type=Path, required=True, help="The DICOM tree.")
        command.add_argument("--scratch", type=Path, help="Where temporary files go.")
        command.add_argument("--set", action="append", default=[], help="A recipe's KEY=VALUE.")
    commands[paper].add_argument("--size", type=int, default=256, help="Pixels a side.")
    commands[loading].add_argument("--copies", type=int, default=10, help="Of the training split.")
    commands[loading].add_argument("--steps", type=int, default=30, help="Training steps to time.")
    options = parser.parse_args()
    try:
        options.settings = parse_assignments(options.set)
        if not (options.data / "train").is_dir():
            parser.error(
                f"{options.data} has no train folder; give a tree with train, val and test"
            )
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            print(json.dumps(options.measure(options, Path(scratch)), indent=2))
    except ctrecon.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
