"""Which DICOM compressions this installation can decode."""

from pydicom import uid
from pydicom.pixels import get_decoder

COMPRESSIONS = {
    "RLE": uid.RLELossless,
    "JPEG Lossless": uid.JPEGLosslessSV1,
    "JPEG-LS": uid.JPEGLSLossless,
    "JPEG 2000": uid.JPEG2000,
    "HTJ2K": uid.HTJ2K,
}


def dicom_decoders() -> dict[str, list[str]]:
    return {name: list(get_decoder(key).available_plugins) for name, key in COMPRESSIONS.items()}
