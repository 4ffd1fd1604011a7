"""Saying what was done to the rays, how well the result fits them, and what the prior knows."""

import math
from collections.abc import Mapping

import numpy as np

from ctrecon.measurement.preparation import binning
from ctrecon.measurement.truncation import measured_radius_mm
from ctrecon.operators.filters import covered_arc_rad
from ctrecon.priors.prior import Prior
from ctrecon.support.notes import notes
from ctrecon.volumes.slabs import LIMITED_ARC_RAD, SlabSolver

PIXEL_SIZE_MARGIN = 1.3
LARGEST_RESIDUAL_OVER_NOISE = 2.5
LARGEST_EXACT_RESIDUAL = 3e-3
# Rays are starved if fewer photons than either pair meet and leave the patient's thick part.
STARVED_PHOTONS = (3e4, 1500), (math.inf, 15)
# Narrower rays are judged as if they were joined to this width.
USUAL_RAY_MM = 1.4
MOST_NAMED_CHANNELS = 20


def warn_of_unfamiliar_scan(job: SlabSolver) -> None:
    scan, prior = job.scan, job.prior
    if (arc := covered_arc_rad(scan.geometry)) < LIMITED_ARC_RAD:
        notes.warning(
            "The views cover %.0f degrees of the 180 that an image needs: shapes will be "
            "stretched, and edges along the missing directions are guesses",
            math.degrees(arc),
        )
    if job.solver.supervised and not (scan.ideal and scan.photons == math.inf):
        notes.warning("%s was trained on ideal scans with no noise", job.solver.name)
    if not isinstance(prior, Prior):
        return
    pixel, known = scan.grid.pixel_size_mm, prior.card.pixel_size_mm
    if known and not known[0] / PIXEL_SIZE_MARGIN <= pixel <= known[1] * PIXEL_SIZE_MARGIN:
        notes.warning("Pixels are %.3g mm; the prior knows %.2g to %.2g mm", pixel, *known)
    if scan.units != "hu":
        notes.warning("The prior knows patients, and may draw anatomy into other objects")


def report_findings(figures: Mapping[str, np.ndarray], job: SlabSolver) -> None:
    """`figures` holds those of each `Slab`, joined for the whole scan."""
    _report_corrections(figures, job)
    _report_limits(figures, job)
    _report_fit(figures, job)


def _count(figures: Mapping[str, np.ndarray], name: str) -> int:
    return int(np.count_nonzero(figures.get(name, 0)))


def _report_corrections(figures: Mapping[str, np.ndarray], job: SlabSolver) -> None:
    wanted = job.scan.corrections
    if dead := int(figures["dead_rays"].sum()):
        notes.warning("%d dead rays were interpolated and given no weight", dead)
    if _count(figures, "bad_channels"):
        bad = np.flatnonzero(figures["bad_channels"].any(axis=0))
        named = ", ".join(map(str, bad[:MOST_NAMED_CHANNELS]))
        notes.warning(
            "Bad channels, counted from 0, were corrected or left out in %d slice(s): %s%s",
            figures["bad_channels"].any(axis=1).sum(),
            named,
            f" and {len(bad) - MOST_NAMED_CHANNELS} more" * (len(bad) > MOST_NAMED_CHANNELS),
        )
    if _count(figures, "gain_ripple"):
        share = 100 * figures["gain_ripple"].max()
        notes.info("The channels' gains differed by about %.2g %%, and were evened out", share)
    if _count(figures, "scatter_share"):
        share = 100 * figures["scatter_share"].mean()
        notes.info("Scatter of about %.2g %% of the signal behind the object was removed", share)
    elif wanted.scatter_correction:
        notes.warning("No scatter was removed: the views show none, as a round object's never do")
    if len(wanted.water_correction) == 1:
        filters = ", ".join(f"{mm:g}" for mm in wanted.filtration_mm)
        kvp = wanted.water_correction[0]
        notes.info("Corrected for water at %g kVp behind %s mm of aluminium", kvp, filters)
    elif wanted.water_correction:
        notes.info("Corrected for water by the given polynomial")
    if (factor := binning(job.scan)) > 1:
        notes.info("Each %d detectors were joined into one", factor)
    if job.solver.fits_model and _count(figures, "widened_side"):
        side = figures["widened_side"].max()
        notes.info("The image was cut from one of up to %d pixels, which holds the object", side)
    if metal := _count(figures, "has_metal"):
        handled = "count for less" if job.solver.uses_prior else "draw streaks with this method"
        notes.info("%d slice(s) hold metal, and the rays through it %s", metal, handled)


def _report_limits(figures: Mapping[str, np.ndarray], job: SlabSolver) -> None:
    scan = job.scan
    if cut := _count(figures, "is_cut"):
        effect = "values outside the measured circle of %.0f mm are guesses"
        if not scan.corrections.truncation_correction:
            effect = "left uncorrected, even values inside the measured circle of %.0f mm are wrong"
        notes.warning(
            f"The object is wider than the detector in %d slice(s), which truncates it: {effect}",
            cut,
            2 * measured_radius_mm(scan.geometry),
        )
    if job.solver.fits_model and _count(figures, "overfills_grid"):
        notes.warning(
            "The object reaches beyond the image's %.4g mm; raise --size or --pixel-size",
            min(scan.grid.extent_mm),
        )
    photons = figures["photons"] * max(1, USUAL_RAY_MM / scan.geometry.ray_spacing_mm)
    starved = (photons[:, None] < STARVED_PHOTONS).all(axis=2).any(axis=1)
    # The scale of other objects' data, and so their noise, is anybody's choice.
    if starved.any() and scan.units == "hu":
        notes.warning(
            "Rays are starved in %d slice(s), with about %.0f photons behind the patient: organs "
            "may merge and lesions vanish, however clean the image looks",
            starved.sum(),
            np.median(figures["photons"][starved, 1]),
        )


def _report_fit(figures: Mapping[str, np.ndarray], job: SlabSolver) -> None:
    solver = job.solver
    relative, over_noise = figures["relative_residual"], figures["residual_over_noise"]
    exact = bool(np.isnan(over_noise).all())
    in_noise = "" if exact else f", {np.nanmean(over_noise):.1f} times the expected noise"
    share = 100 * relative.mean()
    notes.info("Measurement residual of %s: %.2f %% of the data%s", solver.name, share, in_noise)
    poor = relative > LARGEST_EXACT_RESIDUAL if exact else over_noise > LARGEST_RESIDUAL_OVER_NOISE
    # Only the samplers weigh the data by their noise, and so promise to fit within it.
    if solver.uses_prior and poor.any():
        notes.warning(
            "%d slice(s) fit their data far worse than the noise explains; check the geometry, "
            "the centre offset, the photon count, and that the image covers the object",
            poor.sum(),
        )
