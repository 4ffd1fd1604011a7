"""From a tree of CT images to a training data set."""

import os
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.files.text import read_toml
from ctrecon.io.images.dicom import Skipped
from ctrecon.io.images.dicom.entries import list_entries
from ctrecon.io.images.dicom.found import count_reasons
from ctrecon.io.models.dataset import Record, write_dataset
from ctrecon.learning.data.photo_preparation import assign_photos, photo_records
from ctrecon.learning.data.preparation import Assignment, Preparation, assign
from ctrecon.options.commands import PrepareOptions
from ctrecon.options.declaring import PathLike, takes
from ctrecon.series import Series
from ctrecon.support.notes import notes

MOST_DEFAULT_WORKERS = 8


@dataclass(frozen=True)
class Prepared:
    """The patients and slices stored in each split, and the files that were left out."""

    patients: dict[str, int]
    slices: dict[str, int]
    skipped: tuple[Skipped, ...]

    def __str__(self) -> str:
        lines = [
            f"{split}: {self.patients[split]} patient(s), {count} slice(s)"
            for split, count in self.slices.items()
        ]
        if self.skipped:
            lines.append(f"skipped {len(self.skipped)} file(s): {count_reasons(self.skipped)}")
        return "\n".join(lines)


@takes(PrepareOptions)
def prepare(source: PathLike, options: PrepareOptions) -> Prepared:
    """Store CT slices for training, split by patient.

    source: A tree of DICOM, NIfTI, NRRD, MetaImage, `.h5` or `.npy`; a zip of DICOM; or a folder
        that holds photographs and no CT.
    """
    source, out, recipe = Path(source), options.out, options.recipe
    settings = Preparation.parse(read_toml(recipe) if recipe else {}, str(recipe))
    workers = options.workers or min(os.cpu_count() or 1, MOST_DEFAULT_WORKERS)
    inputs = [source, recipe] if recipe else [source]
    with claim(out, overwrite=options.overwrite, inputs=inputs):
        assignments, skipped = assign(list_entries(source), settings, options)
        doubts = Counter(doubt for each in assignments for doubt in each.series.assumptions)
        for doubt, count in doubts.items():
            notes.warning("In %d series: %s", count, doubt)
        photos = assign_photos(source, settings) if not assignments else {}
        skipped = [] if photos else skipped
        total = len(photos) or sum(len(assignment.series.files) for assignment in assignments)
        patients: defaultdict[str, set[int]] = defaultdict(set)
        slices: Counter[str] = Counter()

        def records(pool: ThreadPoolExecutor) -> Iterator[Record]:
            jobs = _ahead(_submit(pool, assignments, settings.size), 2 * workers)
            results = photo_records(photos, settings.size) if photos else (j.result() for j in jobs)
            for done, result in enumerate(results, 1):
                if isinstance(result, Skipped):
                    skipped.append(result)
                else:
                    patients[result[0]].add(result[1])
                    slices[result[0]] += 1
                    yield result
                if options.progress:
                    options.progress(done, total)

        with replacing(out) as draft, ThreadPoolExecutor(workers) as pool:
            stored = settings.model_dump(include={"credit", "step_hu"})
            write_dataset(draft, records(pool), channels=3 if photos else 1, **stored)
            if not slices:
                found = count_reasons(skipped) or "no files"
                raise InputError(
                    f"{source} holds no CT slices or photographs to store; found {found}"
                )
    counts = {split: len(numbers) for split, numbers in patients.items()}
    return Prepared(counts, dict(slices), tuple(sorted(set(skipped))))


Job = Future[Record | Skipped]


def _submit(
    pool: ThreadPoolExecutor, assignments: list[Assignment], size: int | None
) -> Iterator[Job]:
    for assignment in assignments:
        series = assignment.series.load()
        reference = series.reference(series.grid.resized(size) if size else None)
        for index in range(len(reference)):
            yield pool.submit(_decode, assignment, reference, index)


def _decode(assignment: Assignment, reference: Series, index: int) -> Record | Skipped:
    try:
        image, height_mm = reference.images[index], reference.planes[index].height_mm
        return assignment.split, assignment.patient, reference.grid, image, height_mm
    except InputError:
        return Skipped(assignment.series.files[index], "its pixels cannot be decoded")


def _ahead(jobs: Iterable[Job], count: int) -> Iterator[Job]:
    """`jobs` in order, with only `count` more started, so that results cannot pile up."""
    started: deque[Job] = deque()
    for job in jobs:
        started.append(job)
        if len(started) > count:
            yield started.popleft()
    yield from started
