"""`ctrecon denoise`."""

from dataclasses import replace
from functools import partial

from ctrecon.intake.images import ct_images
from ctrecon.options.commands import DenoiseOptions
from ctrecon.options.declaring import takes
from ctrecon.priors.loading import as_prior
from ctrecon.priors.prior import Prior
from ctrecon.provenance import IMAGES, SIMULATED, Provenance
from ctrecon.series import Series
from ctrecon.solvers.table import DENOISERS, Solver
from ctrecon.support.devices import choose_device
from ctrecon.support.notes import recording_warnings
from ctrecon.version import VERSION
from ctrecon.volumes.images import ImageJob, are_neighbours, denoised
from ctrecon.volumes.resuming import solve_into
from ctrecon.volumes.tiles import tiles_of_images
from ctrecon.workflows.output import Plan, claim_output, identified
from ctrecon.workflows.values import Images, Reconstruction, paths_among, plain


@takes(DenoiseOptions)
def denoise(source: Images, options: DenoiseOptions) -> Reconstruction | None:
    """Take the noise out of CT images. Its level, grain and spread are found from the images.

    With `out`, a stopped run goes on from its finished slices, and all shards but the last to
    finish return None. Without it, all stays in memory.

    source: A path, a `Series`, a result, or an array of HU with its `pixel_size_mm`.
    """
    solver = Solver.choose(
        options.method, options.preset, options.settings, strength=options.strength, among=DENOISERS
    )
    prior, device = None, choose_device(options.device)
    if solver.uses_prior:
        prior = as_prior(options.prior or "bundled-low-dose", None, options.device)
    else:
        options.refuse(["prior", "volume"], f"to {solver.name}")
    with recording_warnings() as warnings:
        # 1. Read. Images have no scanner left to calibrate.
        series = identified(ct_images(plain(source, "the source"), options), options, options.out)
        # 3. Cut into tiles.
        couples = solver.uses_prior and options.volume and bool(are_neighbours(series).any())
        tiles = tiles_of_images(series, overlap=int(couples))
        work = partial(denoised, solver=solver, prior=prior, device=device, couples=couples)
        made = replace(series, provenance=_provenance(series, solver, prior, couples))
        plan = Plan(made, (series.grid, series.planes))
        with claim_output(plan, options, paths_among(source, options.prior)) as output:
            # 4. Run the method.
            solved = solve_into(output.pieces, ImageJob(series, work), tiles, options.progress)
            # 5. Write.
            return output.finish(tiles, solved, warnings)


def _provenance(source: Series, solver: Solver, prior: Prior | None, couples: bool) -> Provenance:
    """Simulated images stay marked as that."""
    method = {
        "method": solver.name,
        "task": "denoised",
        "noise_strength": solver.strength,
        "neighbours": couples,
        "prior": prior and f"sha256 {prior.sha256}",
        "images_from": source.provenance.label or None,
        **solver.settings.model_dump(),
    }
    facts = {name: str(value) for name, value in method.items() if value is not None}
    kind = SIMULATED if source.provenance.source == SIMULATED else IMAGES
    return Provenance(VERSION, kind, method=facts)
