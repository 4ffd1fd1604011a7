"""`ctrecon calibrate`."""

import numpy as np
from matplotlib.figure import Figure

from ctrecon.calibration import fitting
from ctrecon.calibration.applying import calibrated
from ctrecon.errors import InputError
from ctrecon.evaluation.pictures import gallery
from ctrecon.evaluation.sheets import picture_file, value_limits
from ctrecon.intake.sources import open_scan
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.scans.calibration_file import write_calibration
from ctrecon.options.commands import CalibrateOptions
from ctrecon.options.declaring import takes
from ctrecon.scan import Scan
from ctrecon.scanner import Calibration
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.units import WINDOWS_HU
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of
from ctrecon.workflows.values import Images, paths_among, plain


@takes(CalibrateOptions)
def calibrate(source: Images | Scan, options: CalibrateOptions) -> Calibration:
    """Find what a scan says of its scanner. Print the result to read it.

    With `out`, it is stored for `reconstruct(..., calibration=out)`, and a picture of the middle
    slice before and after goes beside it.

    source: A path, a `Scan`, or an array of line integrals.
    """
    given = source if isinstance(source, Scan) else plain(source, "the source, unless a Scan,")
    if (out := options.out) is None:
        return fitting.calibrate(open_scan(given, options)[0], options)
    if (picture := out.with_suffix(".png")) == out:
        raise InputError(f"the picture goes to {picture}, so give --out another ending, like .json")
    files = options.angles_deg, options.geometry_file, options.flat, options.dark
    inputs = paths_among(source, *files, options.calibration)
    with (
        claim(out, overwrite=options.overwrite, inputs=inputs),
        picture_file(picture, options.overwrite, inputs) as save,
    ):
        scan, wanted = open_scan(given, options)
        found = fitting.calibrate(scan, options)
        plainly = Calibration(views_first=found.views_first, channel_correction=False)
        save(_compared(*(wanted(calibrated(scan, each)) for each in (plainly, found))))
        with replacing(out) as draft:
            write_calibration(found, scan.geometry, draft)
    return found


def _compared(before: Scan, after: Scan) -> Figure:
    images = {"As stated": _middle_slice(before), "Calibrated": _middle_slice(after)}
    is_hu = after.units == "hu"
    return gallery(
        images, WINDOWS_HU["soft tissue"] if is_hu else value_limits(images["Calibrated"])
    )


def _middle_slice(scan: Scan) -> np.ndarray:
    scan = scan.select([len(scan) // 2])
    job = TileSolver(scan, Solver.choose("fbp"), None, choose_device("cpu"))
    return job.solve(tiles_of(scan)[0]).images[0]
