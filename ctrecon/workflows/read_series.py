"""`ctrecon.read_series`."""

from ctrecon.errors import InputError
from ctrecon.io.images import series_files
from ctrecon.keywords import documented
from ctrecon.series import Series
from ctrecon.workflows.values import Images, plain


@documented()
def read_series(
    source: Images, *, series: int | None = None, pixel_size_mm: float | None = None
) -> Series:
    """Open CT slices. Their `images` index as an array of HU does, and load when asked for.

    source: DICOM (a file, folder or zip), NIfTI, NRRD, MetaImage, `.h5`, `.npy` or an array.
    """
    given = plain(source, "the source")
    if pixel_size_mm is not None and not series_files.is_bare(given):
        raise InputError("the images have a geometry of their own; leave out pixel_size_mm")
    if isinstance(given, Series):
        return given
    return series_files.read_series(given, series=series, pixel_size_mm=pixel_size_mm)
