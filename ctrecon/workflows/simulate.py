"""`ctrecon simulate`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.intake.images import ct_images, scan_of_images
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.images.series_files import is_hdf5_name
from ctrecon.io.scans.scan_file import read_scan, write_scan
from ctrecon.options.commands import SimulateOptions
from ctrecon.options.declaring import takes
from ctrecon.options.scan import Choice, Identity, Placement, Protocol
from ctrecon.provenance import SIMULATED, Provenance
from ctrecon.series import Series
from ctrecon.simulation.dose import at_lower_dose
from ctrecon.support.notes import recording_warnings
from ctrecon.support.seeds import PHOTON_STREAM, entropy, slice_key
from ctrecon.version import VERSION
from ctrecon.volumes.images import ImageJob
from ctrecon.volumes.resuming import solve_into
from ctrecon.volumes.tiles import tiles_of_images
from ctrecon.workflows.output import Plan, claim_output, identified
from ctrecon.workflows.values import Images, paths_among, plain


@takes(SimulateOptions)
def simulate(source: Images, options: SimulateOptions) -> Any:
    """Scan CT images from a few views, which gives a `Scan`. With `dose` it gives a `Series`.

    source: A path, a `Series`, a result, or an array of HU with its `pixel_size_mm`.
    """
    if options.dose:
        return _at_lower_dose(source, options.dose, options)
    if options.kvp is None:
        options.refuse(["filtration_mm"], "without a kVp")
    scan = scan_of_images(plain(source, "the source"), options, options.seed)
    scan = identified(scan, options, out := options.out)
    if out is None:
        return scan
    if not is_hdf5_name(out):
        raise InputError(f"a scan is an HDF5 file, so --out must end in .h5, unlike {out}")
    inputs = paths_among(source, options.geometry_file)
    with claim(out, overwrite=options.overwrite, inputs=inputs), replacing(out) as draft:
        write_scan(scan, draft, options.progress)
    return read_scan(out)


def _at_lower_dose(source: Images, share: float, options: SimulateOptions) -> Series:
    of_images = {*Choice.model_fields, *Placement.model_fields, *Identity.model_fields}
    options.refuse(Protocol.model_fields.keys() - of_images, "beside --dose")

    def noisier(part: Series) -> np.ndarray:
        keys = ((options.seed, PHOTON_STREAM, slice_key(each.height_mm)) for each in part.planes)
        pairs = zip(part.images, map(np.random.default_rng, map(entropy, keys)), strict=True)
        return np.stack([at_lower_dose(hu, part.grid, share, random) for hu, random in pairs])

    with recording_warnings() as warnings:
        series = identified(ct_images(plain(source, "the source"), options), options, options.out)
        facts = {"method": "dose", "task": f"{100 * share:g} %", "seed": str(options.seed)}
        made = replace(series, provenance=Provenance(VERSION, SIMULATED, method=facts))
        tiles = tiles_of_images(series, overlap=0)
        plan = Plan(made, (series.grid, series.planes))
        with claim_output(plan, options, paths_among(source)) as output:
            solved = solve_into(output.pieces, ImageJob(series, noisier), tiles, options.progress)
            result = output.finish(tiles, solved, warnings)
    assert result is not None
    return result.series
