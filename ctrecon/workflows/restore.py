"""`ctrecon restore`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.intake.choice import open_series
from ctrecon.io.files.outputs import check_output, locked
from ctrecon.io.images.photos import (
    Photo,
    check_photo_fits,
    is_lossy,
    is_photo,
    read_photo,
    write_photo,
)
from ctrecon.io.images.series_files import split_suffix
from ctrecon.operators.masks import MASKS, draw_mask
from ctrecon.options.commands import RestoreOptions
from ctrecon.options.declaring import PathLike, takes
from ctrecon.options.scan import Identity, Placement
from ctrecon.priors.loading import as_prior
from ctrecon.priors.prior import Prior
from ctrecon.priors.tiles import Tiled
from ctrecon.provenance import IMAGES
from ctrecon.series import Stack
from ctrecon.solvers.image_tasks import displayable, solution, task_problem, task_solver
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.support.notes import notes
from ctrecon.support.progress import advancing
from ctrecon.support.seeds import slice_key
from ctrecon.support.tables import suggestion
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.version import VERSION
from ctrecon.volumes.destination import Destination
from ctrecon.workflows.output import identified


@takes(RestoreOptions)
def restore(task: str, image: PathLike, options: RestoreOptions) -> list[Path]:
    """Inpaint or colorize a photograph, or inpaint CT slices. Return the files written.

    task: inpaint or colorize.
    image: A PNG, JPEG or TIFF; or CT, for inpainting.
    """
    solver = task_solver(task, options.method, options.preset, options.settings)
    source, out, mask, samples = Path(image), options.out, options.mask, options.samples
    if task == "inpaint" and mask is None:
        raise InputError(f"inpaint needs --mask: an image, alpha, {', '.join(MASKS)}")
    if task == "colorize" and (mask is not None or not is_photo(source)):
        raise InputError("colorize takes a PNG, JPEG or TIFF image, and no --mask")
    inputs = [path for path in (source, Path(str(mask)), Path(str(options.prior))) if path.exists()]
    default = "bundled-colour" if is_photo(source) else "bundled"
    prior = as_prior(options.prior or default, options.prior_range, options.device)
    stem, suffix = (out.stem, out.suffix) if is_photo(out) else split_suffix(out)
    numbered = [out.with_name(f"{stem}-{number + 1}{suffix}") for number in range(samples)]
    outs = [*numbered, out] if samples > 1 else [out]
    job = _Job(solver, prior, choose_device(options.device), options)
    with locked(out):
        (_photo if is_photo(source) else _slices)(job, source, outs, inputs)
    return outs


@dataclass(frozen=True)
class _Job:
    solver: Solver
    prior: Prior
    device: torch.device
    options: RestoreOptions

    def advancing(self, images: int) -> Callable[[float], None]:
        return advancing(self.options.progress, images * self.options.samples * self.solver.runs)

    def solutions(self, problem: Problem, key: int = 0) -> list[torch.Tensor]:
        """Each sample and then, if there are several, their mean."""
        prior = Tiled(self.prior, self.prior.tile)
        found = [
            solution(problem, self.solver, prior, self.options.seed, sample, key)
            for sample in range(self.options.samples)
        ]
        return [*found, torch.stack(found).mean(dim=0)] if len(found) > 1 else found


def _photo(job: _Job, source: Path, outs: list[Path], inputs: list[Path]) -> None:
    job.options.refuse([*Placement.model_fields, *Identity.model_fields], "to a photograph")
    photo, mask, missing = read_photo(source), job.options.mask, None
    if mask is not None:
        missing = _missing(mask, photo.pixels.shape[:2], job.options.seed, photo)
        photo = replace(photo, alpha=None) if str(mask) == "alpha" else photo
    elif photo.pixels.shape[-1] == 1:
        photo = replace(photo, profile=None)  # a grey profile does not describe colours
    elif np.ptp(photo.pixels, axis=-1).any():
        notes.info("The image has colours already; only their mean is used")
    for path in outs:
        check_photo_fits(photo, path)
        check_output(path, overwrite=job.options.overwrite, inputs=inputs)
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
    if is_lossy(outs[0]):
        notes.warning("JPEG changes every pixel a little; .png and .tif keep the known ones")
    problem = task_problem(photo.rgb(), missing, job.device, job.advancing(1))
    for x, path in zip(job.solutions(problem), outs, strict=True):
        values = np.moveaxis(displayable(x, problem), 0, -1)
        if missing is not None and photo.pixels.shape[-1] == 1:
            values = values.mean(axis=-1, keepdims=True)
        pixels = (values * photo.white).round().astype(photo.pixels.dtype)
        if missing is not None:
            pixels = np.where(missing[..., None], pixels, photo.pixels)
        write_photo(replace(photo, pixels=pixels), path)


def _slices(job: _Job, source: Path, outs: list[Path], inputs: list[Path]) -> None:
    """Every slice gets the same mask."""
    options, destinations = job.options, [Destination.at(path) for path in outs]
    series = identified(open_series(source, options), options, options.out)
    if series.units != "hu":
        raise InputError(f"{source} does not hold CT numbers, which the prior needs")
    missing = _missing(str(options.mask), series.grid.shape, options.seed, None)
    for destination in destinations:
        destination.check(series, inputs, overwrite=options.overwrite)
    advance = job.advancing(len(series))
    filled = np.empty((len(outs), len(series), missing.sum()), np.float32)
    for index, plane in enumerate(series.planes):
        image = (series.images[index].clip(min=AIR_HU) - AIR_HU) / HU_PER_UNIT
        problem = task_problem(image[None], missing, job.device, advance)
        found = torch.cat(job.solutions(problem, slice_key(plane.height_mm)))[:, 0, 0].cpu().numpy()
        filled[:, index] = (AIR_HU + HU_PER_UNIT * found[:, missing]).clip(min=AIR_HU)
    method = {"method": job.solver.name, "task": "inpainted", "pixels": f"{missing.sum()} a slice"}
    method |= {"seed": str(options.seed), "prior": f"sha256 {job.prior.sha256}"}
    # What was simulated stays so.
    earlier = series.provenance
    made = replace(earlier, version=VERSION, source=earlier.source or IMAGES, method=method)
    for values, destination in zip(filled, destinations, strict=True):

        def inpainted(index: int, values: np.ndarray = values) -> np.ndarray:
            hu = series.images[index].copy()
            hu[missing] = values[index]
            return hu

        images = Stack(series.images.shape, inpainted)
        destination.write(replace(series, images=images, provenance=made))


def _missing(mask: PathLike, shape: tuple[int, ...], seed: int, photo: Photo | None) -> np.ndarray:
    name, (rows, columns) = str(mask), shape
    if name in MASKS:
        missing = draw_mask(name, (rows, columns), seed)
    elif name == "alpha":
        if photo is None or photo.alpha is None:
            raise InputError("--mask alpha needs an image with an alpha channel")
        missing = photo.alpha <= photo.white // 2
    elif not (Path(name).exists() or Path(name).suffix):
        raise InputError(f"unknown mask {name!r}; {suggestion(name, [*MASKS, 'alpha'])}")
    else:
        drawn = read_photo(Path(name))
        opacity = 1 if drawn.alpha is None else drawn.alpha / drawn.white
        missing = drawn.rgb().mean(axis=0) * opacity > 0.5
    if missing.shape != shape:
        raise InputError(f"the mask has {missing.shape} pixels and the image {shape}; match them")
    if missing.all() or not missing.any():
        share = "every" if missing.any() else "no"
        raise InputError(f"the mask leaves out {share} pixel; paint what is missing white on black")
    return missing
