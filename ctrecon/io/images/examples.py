"""Real images that come with our dependencies, so that nothing needs a download."""

from importlib.resources import files
from pathlib import Path

from ctrecon.io.images.series_files import read_series
from ctrecon.series import Series

HEAD_SLICE = Path(str(files("pydicom")), "data", "test_files", "J2K_pixelrep_mismatch.dcm")


def head_slice() -> Series:
    return read_series(HEAD_SLICE)


def held_out_photographs() -> list[Path]:
    """The bundled colour prior was neither trained nor tuned on these."""
    return [
        Path(str(files("skimage")), "data", "chelsea.png"),
        Path(str(files("skimage")), "data", "coffee.png"),
        Path(str(files("matplotlib")), "mpl-data", "sample_data", "grace_hopper.jpg"),
    ]
