"""Running a suite on a water phantom and on anatomy, with rods and lesions put into both."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ctrecon.errors import InputError
from ctrecon.evaluation.benchmarking.cases import Case
from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.benchmarking.study import NO_DISC, Job
from ctrecon.evaluation.benchmarking.suite import Row
from ctrecon.evaluation.physics import (
    NoisePower,
    Transfer,
    detectability,
    noise_power,
    square,
    transfer,
)
from ctrecon.evaluation.soft_tissue import Disc, Site, contrast_kept, disc_coverage, lesion_sites
from ctrecon.grids import ImageGrid
from ctrecon.series import Series, Stack, axial_planes
from ctrecon.units import AIR_HU

PHANTOM_MM, PHANTOM_GRID = 280.0, ImageGrid(384, 384, 0.78, 0.78)
# The phantom has a site in its middle, and so many on a ring of this radius.
RING_SITES, RING_MM = 8, 90.0
ROD_MM, MOST_SITES = 20.0, 8
# The side of the squares in which noise is measured: in the phantom, and in anatomy.
NOISE_MM = (50.0, 24.0)


class Measures(NamedTuple):
    """Of one method under one scan, in one slice. `rods` holds a function for each contrast."""

    noise: NoisePower
    rods: dict[float, Transfer]
    figures: dict[str, float]


def water_phantom() -> Series:
    middle = PHANTOM_GRID.rows // 2
    hu = AIR_HU * (1 - disc_coverage([(middle, middle)], PHANTOM_GRID, PHANTOM_MM))
    return Series(Stack.of(hu), PHANTOM_GRID, axial_planes(1, 1))


@dataclass(eq=False)
class PhysicsStudy(CtStudy):
    """The phantom is patient 0. Each slice is several cases in a row, which differ in their noise.

    The first of those is scanned again with discs in it and the very same noise, so that the
    difference shows a faint disc as the mean of many scans would.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.plan, self._exact = self.suite.physics, lru_cache(4)(self._without_noise)
        self._noisy = lru_cache(len(self.suite.scans))(super()._measure)
        for name, options in self.suite.scans.items():
            if "size" in options or not options.get("photons"):
                raise InputError(f"the scan {name!r} needs photons, and takes no size")
        roomy = [case for n, case in enumerate(self.cases) if self._in_tissue(n)]
        self.cases = [
            Case(case.patient, _raised(case.series, repeat))
            for case in (Case(0, water_phantom()), *roomy)
            for repeat in range(self.plan.repeats)
        ]

    @cached_property
    def discs(self) -> list[Disc]:
        contrasts = dict.fromkeys([self.plan.lesion.contrast_hu, *self.plan.contrasts_hu])
        return [self.plan.lesion, *(Disc(ROD_MM, contrast) for contrast in contrasts)]

    @cached_property
    def lesion_jobs(self) -> list[Job]:
        firsts = (job for job in self.jobs if job.case % self.plan.repeats == 0)
        return [job._replace(disc=disc) for job in firsts for disc in self.discs]

    def work(self) -> list[Job]:
        """A job with NO_DISC needs its image, where scores alone would do."""
        plain = [job._replace(disc=NO_DISC) for job in self.jobs]
        jobs = [*self.jobs, *plain, *self.lesion_jobs]
        return sorted(jobs, key=lambda job: (job.case, job.disc or NO_DISC, job.scan))

    def _in_tissue(self, case: int) -> list[Site]:
        series = self.cases[case].series.reference()
        reach, shape = ROD_MM / series.grid.finest_mm, np.array(series.grid.shape)
        found = lesion_sites(series.images[0], series.grid, ROD_MM, MOST_SITES)
        return [site for site in found if min(*site, *(shape - site)) > reach + 1]

    def _find_sites(self, case: int, diameter_mm: float) -> list[Site]:
        if self.cases[case].patient:
            return self._in_tissue(case)
        ring = np.exp(2j * math.pi * (np.arange(RING_SITES) + 0.3) / RING_SITES) * RING_MM
        places = PHANTOM_GRID.rows // 2 * (1 + 1j) + np.append(0, ring) / PHANTOM_GRID.finest_mm
        return [(round(place.imag), round(place.real)) for place in places]

    def _without_noise(self, name: str, case: int, disc: Disc | None) -> np.ndarray:
        return np.asarray(self.scan(name, case, disc, photons=None).sinograms)

    def _measure(self, name: str, case: int, disc: Disc | None) -> np.ndarray:
        if disc in (None, NO_DISC):
            return self._noisy(name, case, None)
        # Scans that differ in their dose alone see a disc alike.
        beams = {scan: own | {"photons": None} for scan, own in self.suite.scans.items()}
        alike = next(scan for scan in beams if beams[scan] == beams[name])
        change = self._exact(alike, case, disc) - self._exact(alike, case, None)
        return self._noisy(name, case, None) + change

    def measures(self, scan: str, row: Row, case: int) -> Measures | None:
        """`case` is the first of a slice's. None unless all of its images are there."""
        plain = [Job(scan, row, case + repeat, NO_DISC) for repeat in range(self.plan.repeats)]
        if not all(map(self.has_image, [*plain, *(Job(scan, row, case, d) for d in self.discs)])):
            return None
        grid, sites = self.cases[case].series.grid, self.sites(case, ROD_MM)
        is_phantom, images = not self.cases[case].patient, np.stack([*map(self.image, plain)])

        def squares(image: np.ndarray, side_mm: float) -> np.ndarray:
            side = 2 * round(side_mm / grid.finest_mm / 2) + 1
            return np.stack([square(image, *site, side) for site in sites])

        def change(disc: Disc) -> np.ndarray:
            return self.image(Job(scan, row, case, disc)) - images[0]

        apart = (images - images.mean(axis=0)) * math.sqrt(len(images) / (len(images) - 1))
        noise = noise_power(squares(apart, NOISE_MM[not is_phantom]), grid)
        lesion, *others = self.discs
        rods = {
            rod.contrast_hu: transfer(squares(change(rod), 2 * ROD_MM).mean(axis=0), grid, ROD_MM)
            for rod in others
        }
        faint = rods[lesion.contrast_hu]
        true = lesion.contrast_hu * disc_coverage(sites, grid, lesion.diameter_mm)
        error = images.mean(axis=0) - self.reference(scan, case)
        errors = squares(error, NOISE_MM[not is_phantom]).mean(axis=(1, 2))
        figures = {
            "detectability": detectability(lesion.diameter_mm, faint.contrast_hu, faint, noise),
            "lesion_kept": contrast_kept(change(lesion), true),
            "noise_hu": noise.deviation_hu,
            "mean_frequency_per_mm": noise.mean_frequency_per_mm,
            "bias_hu": float(errors.mean()),
        }
        if is_phantom:
            figures["uniformity_hu"] = float(np.abs(errors[1:] - errors[0]).max())
        for contrast, rod in rods.items():
            figures[f"half_width_{contrast:g}"] = rod.half_width_per_mm
            figures[f"contrast_error_{contrast:g}"] = rod.contrast_hu - contrast
        return Measures(noise, rods, figures)


def _raised(series: Series, millimetres: int) -> Series:
    """A slice's noise follows from its height."""
    return replace(series, planes=(series.planes[0].raised(millimetres, 1),))
