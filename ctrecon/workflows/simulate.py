"""`ctrecon simulate`."""

from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.scans.scan_file import read_scan, write_scan
from ctrecon.keywords import documented
from ctrecon.measurement.intake.options import (
    CORRECTION_OPTIONS,
    SINOGRAM_OPTIONS,
    PathLike,
    ScanOptions,
)
from ctrecon.measurement.intake.sources import scan_of_images
from ctrecon.scan import Scan
from ctrecon.support.progress import Progress
from ctrecon.workflows.values import Images, paths_among, plain


@documented(ScanOptions.keywords(without=CORRECTION_OPTIONS | SINOGRAM_OPTIONS))
def simulate(
    source: Images,
    *,
    out: PathLike | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Scan:
    """Scan CT images from a few views.

    source: A path, a `Series`, a result, or an array of HU with its `pixel_size_mm`.
    out: A `.h5` file to write the scan to.
    """
    chosen = ScanOptions.parse(options, "scan options")
    chosen.refuse(CORRECTION_OPTIONS, "to simulating; give it to reconstruct")
    scan = scan_of_images(plain(source, "the source"), chosen, seed)
    if out is None:
        return scan
    out = Path(out)
    if out.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"a scan is an HDF5 file, so --out must end in .h5, unlike {out}")
    inputs = paths_among(source, chosen.geometry_file)
    with claim(out, overwrite=overwrite, inputs=inputs), replacing(out) as draft:
        write_scan(scan, draft, progress)
    return read_scan(out)
