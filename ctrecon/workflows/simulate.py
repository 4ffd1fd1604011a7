"""`ctrecon simulate`."""

from ctrecon.errors import InputError
from ctrecon.intake.images import scan_of_images
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.images.series_files import is_hdf5_name
from ctrecon.io.scans.scan_file import read_scan, write_scan
from ctrecon.options.commands import SimulateOptions
from ctrecon.options.declaring import takes
from ctrecon.scan import Scan
from ctrecon.workflows.output import identified
from ctrecon.workflows.values import Images, paths_among, plain


@takes(SimulateOptions)
def simulate(source: Images, options: SimulateOptions) -> Scan:
    """Scan CT images from a few views.

    source: A path, a `Series`, a result, or an array of HU with its `pixel_size_mm`.
    """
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
