"""Saying how well a reconstruction fits its data, and when it is outside what the prior knows."""

import math
from collections.abc import Mapping

import numpy as np

from ctrecon.notes import notes
from ctrecon.priors.prior import Prior
from ctrecon.solvers.methods import Solver
from ctrecon.solvers.slabs import SlabSolver

PIXEL_SIZE_MARGIN = 1.3
USUAL_DENSITY = (0.4, 2.0)
LARGEST_RESIDUAL_OVER_NOISE = 2.5
LARGEST_EXACT_RESIDUAL = 3e-3


def warn_of_unfamiliar_scan(job: SlabSolver) -> None:
    scan, prior = job.scan, job.prior
    if job.solver.supervised and not (scan.ideal and scan.photons == math.inf):
        notes.warning("%s was trained on ideal scans with no noise", job.solver.name)
    if not isinstance(prior, Prior):
        return
    pixel, known = scan.grid.pixel_size_mm, prior.card.pixel_size_mm
    if known and not known[0] / PIXEL_SIZE_MARGIN <= pixel <= known[1] * PIXEL_SIZE_MARGIN:
        notes.warning("Pixels are %.3g mm; the prior knows %.2g to %.2g mm", pixel, *known)
    if scan.units != "hu":
        notes.warning("The prior knows patients, and may draw anatomy into other objects")


def report_fit(figures: Mapping[str, np.ndarray], solver: Solver) -> None:
    """`figures` holds the per-slice fields of `Slab` for the whole scan."""
    relative, over_noise = figures["relative_residual"], figures["residual_over_noise"]
    exact = bool(np.isnan(over_noise).all())
    in_noise = "" if exact else f", {np.nanmean(over_noise):.1f} times the expected noise"
    share = 100 * relative.mean()
    notes.info("Measurement residual of %s: %.2f %% of the data%s", solver.name, share, in_noise)
    if dead := int(figures["dead_rays"].sum()):
        notes.warning("%d dead rays were interpolated and given no weight", dead)
    density = float(np.quantile(figures["density"], 0.75))
    if not USUAL_DENSITY[0] <= density <= USUAL_DENSITY[1]:
        notes.warning(
            "The object attenuates %.2g times as much as water, unlike a patient; "
            "check the pixel size, the detector spacing and the units",
            density,
        )
    poor = relative > LARGEST_EXACT_RESIDUAL if exact else over_noise > LARGEST_RESIDUAL_OVER_NOISE
    # Only the samplers weigh the data by their noise, and so promise to fit within it.
    if solver.uses_prior and poor.any():
        notes.warning(
            "%d slice(s) fit their data far worse than the noise explains; check the geometry, "
            "the centre offset, the photon count, and that the image covers the object",
            poor.sum(),
        )
