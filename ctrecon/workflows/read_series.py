"""`ctrecon.read_series`."""

from ctrecon.intake.choice import choose_slices, open_series
from ctrecon.options.commands import ReadOptions
from ctrecon.options.declaring import takes
from ctrecon.series import Series
from ctrecon.workflows.values import Images, plain


@takes(ReadOptions)
def read_series(source: Images, options: ReadOptions) -> Series:
    """Open CT slices. Their `images` index as an array of HU does, and load when asked for.

    source: DICOM (a file, folder or zip), NIfTI, NRRD, MetaImage, `.h5`, `.npy` or an array.
    """
    series = open_series(plain(source, "the source"), options, options.series)
    return series.select(choose_slices(options.slices, len(series)))
