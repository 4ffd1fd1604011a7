"""`ctrecon simulate`."""

from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.scans.scan_file import read_scan, write_scan
from ctrecon.measurement.intake.options import CORRECTION_OPTIONS, PathLike, ScanOptions
from ctrecon.measurement.intake.sources import scan_of_images
from ctrecon.scan import Scan
from ctrecon.series import Series
from ctrecon.support.progress import Progress


def simulate(
    source: PathLike | Series,
    *,
    out: PathLike | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Scan:
    """Scan CT images from a few views, and write the scan to the `.h5` file `out` if given.

    `options` are the scan options of docs/python.md: `views`, `size`, `photons` and so on.
    """
    chosen = ScanOptions.parse(options, "scan options")
    chosen.refuse(CORRECTION_OPTIONS, "to simulating; give it to reconstruct")
    scan = scan_of_images(source, chosen, seed)
    if out is None:
        return scan
    out = Path(out)
    if out.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"a scan is an HDF5 file, so --out must end in .h5, unlike {out}")
    inputs = [] if isinstance(source, Series) else [Path(source)]
    inputs += [chosen.geometry_file] if chosen.geometry_file else []
    with claim(out, overwrite=overwrite, inputs=inputs), replacing(out) as draft:
        write_scan(scan, draft, progress)
    return read_scan(out)
