"""`ctrecon reconstruct`."""

from dataclasses import replace

from ctrecon.calibration.applying import calibrated
from ctrecon.calibration.fitting import calibrate
from ctrecon.errors import InputError
from ctrecon.evaluation.lesion_check import check_lesions
from ctrecon.intake.sources import open_scan
from ctrecon.options.commands import ReconstructOptions
from ctrecon.options.declaring import takes
from ctrecon.priors.loading import as_prior
from ctrecon.scan import Scan
from ctrecon.solvers.supervised.trained import BASELINES
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.support.memory import check_memory
from ctrecon.support.notes import recording_warnings
from ctrecon.volumes.capacity import least_host_bytes
from ctrecon.volumes.field import focused
from ctrecon.volumes.fit_report import warn_of_unfamiliar_scan
from ctrecon.volumes.resuming import solve_into
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import Tile, tiles_of
from ctrecon.volumes.uncertainty import Deviation
from ctrecon.workflows.output import Plan, claim_output, identified
from ctrecon.workflows.values import Images, Reconstruction, paths_among, plain


@takes(ReconstructOptions)
def reconstruct(source: Images | Scan, options: ReconstructOptions) -> Reconstruction | None:
    """Reconstruct a scan or a bare sinogram, or images after simulating a scan of them.

    With `out`, a stopped run goes on from its finished slices, and all shards but the last to
    finish return None. Without it, all stays in memory.

    source: A path, `Scan`, `Series` or result; or an array of HU, or of line integrals.
    """
    solver = _solver(options)
    given = source if isinstance(source, Scan) else plain(source, "the source, unless a Scan,")
    files = source, options.prior, options.weights, options.angles_deg, options.geometry_file
    inputs = paths_among(*files, options.flat, options.dark, options.calibration)
    with recording_warnings() as warnings:
        # 1. Read or simulate.
        whole, wanted = open_scan(given, _for_whole_patient(options), options.seed)
        # 2. Calibrate.
        scan = wanted(calibrated(whole, calibrate(whole, options)))
        scan = identified(scan, options, options.out)
        # 3. Cut into tiles.
        tiles = tiles_of(scan, couples=options.volume and solver.method.couples_slices)
        if options.fov_mm:
            scan = focused(scan, options.fov_mm, options.center_mm, options.size)
        job = _job(scan, tiles, solver, options)
        with claim_output(Plan.of(job), options, inputs) as output:
            # 4. Run the method.
            warn_of_unfamiliar_scan(job)
            solved = solve_into(output.pieces, job, tiles, options.progress)
            # 5. Write.
            result = output.finish(tiles, solved, warnings)
    if result and options.check:
        return replace(result, check=check_lesions(job, result.series))
    return result


def _for_whole_patient(options: ReconstructOptions) -> ReconstructOptions:
    """Beside --fov, --size counts the field's pixels."""
    if options.fov_mm is None:
        options.refuse(["center_mm"], "without --fov")
        return options
    options.refuse(["ideal"], "beside --fov")
    return options.model_copy(update={"size": None})


def _solver(options: ReconstructOptions) -> Solver:
    solver = Solver.choose(
        options.method, options.preset, options.settings, strength=options.strength
    )
    if not solver.uses_prior and options.given & {"samples", "prior"}:
        raise InputError(
            f"{solver.name} uses no prior and draws no samples; leave those options out"
        )
    if options.weights and not solver.supervised:
        raise InputError(f"--weights is for {' and '.join(BASELINES)}; a prior goes to --prior")
    return solver


def _job(scan: Scan, tiles: list[Tile], solver: Solver, options: ReconstructOptions) -> TileSolver:
    if options.check and scan.units != "hu":
        raise InputError("--check adds lesions to a patient, so it needs a scan in HU")
    if scan.units != "hu":
        options.refuse(["strength"], "to attenuation, since a patient's grain is in HU")
    prior, device = None, choose_device(options.device)
    has_prior, keeps_all = solver.uses_prior and device.type == "cpu", options.out is None
    needed = least_host_bytes(scan, tiles, has_prior=has_prior, keeps_all=keeps_all)
    check_memory(needed, "lower --size or --views" + ", give `out`" * keeps_all)
    if solver.uses_prior:
        prior = as_prior(options.prior or "bundled", options.prior_range, options.device)
    how = options.model_dump(include={"samples", "seed", "backend", "volume"})
    job = TileSolver(scan, solver, prior, device, **how)
    job.solver = solver.with_weights(options.weights, job.operator, device)
    job.deviation = Deviation(scan.geometry) if options.samples > 1 else None
    return job
