"""Which DICOM compressions this installation can decode."""

import imagecodecs

CODECS = {"JPEG Lossless": "JPEG8", "JPEG-LS": "JPEGLS", "JPEG 2000": "JPEG2K", "HTJ2K": "JPEG2K"}


def dicom_decoders() -> dict[str, list[str]]:
    return {"RLE": ["pydicom"]} | {
        name: ["imagecodecs"] if getattr(imagecodecs, codec).available else []
        for name, codec in CODECS.items()
    }
