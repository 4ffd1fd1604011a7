"""What a scan could have shown: faint discs are added to its own rays, and reconstructed."""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.calibration.probes import sections
from ctrecon.evaluation.sheets import place_of
from ctrecon.evaluation.soft_tissue import Disc, contrast_kept, disc_coverage, lesion_sites
from ctrecon.operators.joseph import JosephRadon
from ctrecon.scan import Scan
from ctrecon.series import Series, Stack
from ctrecon.units import HU_PER_UNIT
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of

DISC, MOST_SITES = Disc(10, -50), 8
# The slices to look for room in, as shares of the series.
PLACES = (1 / 2, 1 / 4, 3 / 4, 0, 1)
SHARES_IN_WORDS = {
    0.05: "almost none",
    0.125: "about an eighth",
    0.25: "about a quarter",
    0.33: "about a third",
    0.5: "about half",
    0.67: "about two thirds",
    0.75: "about three quarters",
    0.87: "most",
    1.0: "about all",
}


@dataclass(frozen=True)
class LesionCheck:
    """The share of its contrast that a 10 mm disc of -50 HU keeps at each site. `str` says it."""

    sites: tuple[float, ...]
    where: str

    @property
    def kept(self) -> float | None:
        """The mean, or None if no soft tissue had room for a disc."""
        return float(np.mean(self.sites)) if self.sites else None

    def __str__(self) -> str:
        lesion = f"{DISC.diameter_mm:g} mm lesion of {abs(DISC.contrast_hu):g} HU"
        if (kept := self.kept) is None:
            return f"Nothing was checked: no soft tissue in {self.where} has room for a {lesion}."
        words = SHARES_IN_WORDS[min(SHARES_IN_WORDS, key=lambda share: abs(share - kept))]
        mean, low, high = (f"{100 * v:z.0f}" for v in (kept, min(self.sites), max(self.sites)))
        return (
            f"A {lesion} keeps {words} of its contrast here: {mean} %, from {low} to {high} % at "
            f"{len(self.sites)} site(s) in {self.where}. Streaks, noise or false blobs may hide it."
        )


def check_lesions(job: TileSolver, result: Series) -> LesionCheck:
    """It solves one slice twice. For a cone, that is the fan beam nearest to a level one."""
    if job.scan.crosses_slices:
        fans = sections(job.scan)
        fans = replace(fans, noise=replace(fans.noise, ideal=False))
        scan, where = fans.select([len(fans) // 2]), "the beam's middle plane"
    else:
        indices = list(dict.fromkeys(round(place * (len(result) - 1)) for place in PLACES))
        roomy = (
            i for i in indices if lesion_sites(result.images[i], result.grid, DISC.diameter_mm)
        )
        if (index := next(roomy, None)) is None:
            return LesionCheck((), f"{len(indices)} slice(s)")
        scan, where = job.scan.select([index]), place_of(result, index)
    grid, lines = scan.grid, np.asarray(scan.sinograms)
    without = _solved(job, scan, lines)
    sites = lesion_sites(without, grid, DISC.diameter_mm, MOST_SITES)
    discs = [DISC.contrast_hu * disc_coverage([site], grid, DISC.diameter_mm) for site in sites]
    if not discs:
        return LesionCheck((), where)
    added = JosephRadon(grid, scan.geometry)(np.sum(discs, axis=0) / HU_PER_UNIT)
    change = _solved(job, scan, lines + scan.attenuation_per_unit * added) - without
    return LesionCheck(tuple(contrast_kept(change, disc) for disc in discs), where)


def _solved(job: TileSolver, scan: Scan, lines: np.ndarray) -> np.ndarray:
    scan, once = replace(scan, sinograms=Stack.of(lines)), replace(job.solver, runs=1)
    alone = replace(job, scan=scan, solver=once, samples=1, deviation=None)
    return alone.solve(tiles_of(alone.scan)[0]).images[0]
