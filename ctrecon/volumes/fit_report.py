"""Saying what was done to the rays, how well the result fits them, and what the prior knows."""

import math
from collections.abc import Mapping

import numpy as np

from ctrecon.calibration.rays import binning, joined_rows
from ctrecon.calibration.truncation import measured_radius_mm
from ctrecon.calibration.views import joined_views
from ctrecon.coverage import seen_slices
from ctrecon.operators.filters import covered_arc_rad, is_limited_arc
from ctrecon.priors.prior import Prior
from ctrecon.scan import Scan
from ctrecon.support.notes import notes
from ctrecon.volumes.solving import TileSolver

PIXEL_SIZE_MARGIN = 1.3
# Beyond this, parts of a patient are seen for less than half a turn.
LARGEST_PITCH = 1.7
LARGEST_RESIDUAL_OVER_NOISE = 2.5
LARGEST_EXACT_RESIDUAL = 3e-3
# Few steps leave up to this share of good data unexplained, however little noise they have.
UNCONVERGED_RESIDUAL = 0.01
# Rays are starved if fewer photons than either pair meet and leave the patient's thick part.
STARVED_PHOTONS = (3e4, 1500), (math.inf, 15)
# Narrower rays are judged as if they were joined to this width.
USUAL_RAY_MM = 1.4
MOST_NAMED_CHANNELS = 20


def warn_of_unfamiliar_scan(job: TileSolver) -> None:
    scan, prior = job.scan, job.prior
    if is_limited_arc(scan.geometry):
        notes.warning(
            "The views cover %.0f degrees of the 180 that an image needs: shapes will be "
            "stretched, and edges along the missing directions are guesses",
            math.degrees(covered_arc_rad(scan.geometry)),
        )
    if scan.crosses_slices:
        _warn_of_unseen_slices(scan)
    if job.solver.supervised and not (scan.noise.ideal and scan.noise.photons == math.inf):
        notes.warning("%s was trained on ideal scans with no noise", job.solver.name)
    if not isinstance(prior, Prior):
        return
    pixel, known = (scan.surround or scan.grid).pixel_size_mm, prior.card.pixel_size_mm
    if known and not known[0] / PIXEL_SIZE_MARGIN <= pixel <= known[1] * PIXEL_SIZE_MARGIN:
        notes.warning("Pixels are %.3g mm; the prior knows %.2g to %.2g mm", pixel, *known)
    if scan.units != "hu":
        notes.warning("The prior knows patients, and may draw anatomy into other objects")


def _warn_of_unseen_slices(scan: Scan) -> None:
    seen = seen_slices(scan.volume, scan.geometry)
    if unseen := sum(place not in seen for place in scan.places_in(scan.volume)):
        notes.warning(
            "%d slice(s) at the ends are partly or wholly outside the beam, and are guesses there; "
            "%d slices are seen from all sides",
            unseen,
            len(seen),
        )
    if abs(scan.geometry.pitch) > LARGEST_PITCH:
        notes.warning(
            "At a pitch of %.2g the helix leaves gaps, where edges are guesses", scan.geometry.pitch
        )


def report_findings(figures: Mapping[str, np.ndarray], job: TileSolver) -> None:
    """`figures` holds those of each `Solved`, joined for the whole scan."""
    _report_corrections(figures, job)
    _report_limits(figures, job)
    _report_fit(figures, job)


def _count(figures: Mapping[str, np.ndarray], name: str) -> int:
    return int(np.count_nonzero(figures.get(name, 0)))


def _slices(count: int, job: TileSolver) -> str:
    """A cone's findings are for rows, which its tiles share."""
    return "some rows" if job.scan.crosses_slices else f"{count} slice(s)"


def _report_corrections(figures: Mapping[str, np.ndarray], job: TileSolver) -> None:
    wanted = job.scan.calibration
    if dead := int(figures["dead_rays"].sum()):
        many = "Some" if job.scan.crosses_slices else dead
        notes.warning("%s dead rays were interpolated and given no weight", many)
    if _count(figures, "bad_channels"):
        bad = np.flatnonzero(figures["bad_channels"].any(axis=0)) + wanted.shadow_columns[0]
        named = ", ".join(map(str, bad[:MOST_NAMED_CHANNELS]))
        notes.warning(
            "Bad channels, counted from 0, were corrected or left out in %s: %s%s",
            _slices(figures["bad_channels"].any(axis=1).sum(), job),
            named,
            f" and {len(bad) - MOST_NAMED_CHANNELS} more" * (len(bad) > MOST_NAMED_CHANNELS),
        )
    if _count(figures, "gain_ripple"):
        share = 100 * figures["gain_ripple"].max()
        notes.info("The channels' gains differed by about %.2g %%, and were evened out", share)
    if wanted.scatter_correction and not wanted.scatter_share:
        notes.warning("No scatter was removed: the views show none, as a round object's never do")
    if len(wanted.water_correction) == 1 and not wanted.hardening:
        filters = ", ".join(f"{mm:g}" for mm in wanted.filtration_mm)
        kvp = wanted.water_correction[0]
        notes.info("Corrected for water at %g kVp behind %s mm of aluminium", kvp, filters)
    elif len(wanted.water_correction) > 1:
        notes.info("Corrected for water by the given polynomial")
    if (factor := binning(job.scan)) > 1:
        notes.info("Each %d detectors were joined into one", factor)
    if (factor := joined_rows(job.scan)) > 1:
        notes.info("Each %d detector rows were joined into one", factor)
    if job.solver.uses_prior and (factor := joined_views(job.scan)) > 1:
        notes.info("Each %d views were joined into one", factor)
    if job.solver.fits_model and _count(figures, "widened_side") and not job.scan.surround:
        side = figures["widened_side"].max()
        notes.info("The image was cut from one of up to %d pixels, which holds the object", side)
    if metal := _count(figures, "has_metal"):
        handled = "count for less" if job.solver.uses_prior else "draw streaks with this method"
        where = _slices(metal, job).capitalize()
        notes.info("%s hold metal, and the rays through it %s", where, handled)


def _report_limits(figures: Mapping[str, np.ndarray], job: TileSolver) -> None:
    scan = job.scan
    if cut := _count(figures, "is_cut"):
        effect = "values outside the measured circle of %.0f mm are guesses"
        if not scan.calibration.truncation_correction:
            effect = "left uncorrected, even values inside the measured circle of %.0f mm are wrong"
        notes.warning(
            f"The object is wider than the detector in %s, which truncates it: {effect}",
            _slices(cut, job),
            2 * measured_radius_mm(scan.geometry),
        )
    photons = figures["photons"] * max(1, USUAL_RAY_MM / scan.geometry.ray_spacing_mm)
    starved = (photons[:, None] < STARVED_PHOTONS).all(axis=2).any(axis=1)
    # The scale of other objects' data, and so their noise, is anybody's choice.
    if starved.any() and scan.units == "hu":
        notes.warning(
            "Rays are starved in %s, with about %.0f photons behind the patient: organs "
            "may merge and lesions vanish, however clean the image looks",
            _slices(starved.sum(), job),
            np.median(figures["photons"][starved, 1]),
        )


def _report_fit(figures: Mapping[str, np.ndarray], job: TileSolver) -> None:
    solver = job.solver
    relative, over_noise = figures["relative_residual"], figures["residual_over_noise"]
    if np.isnan(relative).all():
        return
    exact = bool(np.isnan(over_noise).all())
    in_noise = "" if exact else f", {np.nanmean(over_noise):.1f} times the expected noise"
    share = 100 * relative.mean()
    notes.info("Measurement residual of %s: %.2f %% of the data%s", solver.name, share, in_noise)
    poor = (over_noise > LARGEST_RESIDUAL_OVER_NOISE) & (relative > UNCONVERGED_RESIDUAL)
    if exact:
        poor = relative > LARGEST_EXACT_RESIDUAL
    # Only the samplers weigh the data by their noise, and so promise to fit within it.
    if solver.uses_prior and poor.any():
        notes.warning(
            "%d slice(s) fit their data far worse than the noise explains; check the geometry, "
            "the centre offset, the photon count, and that the image covers the object",
            poor.sum(),
        )
