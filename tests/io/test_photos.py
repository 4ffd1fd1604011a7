"""Pillow, tifffile and SimpleITK write and read the files that judge us."""

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image, ImageCms, ImageOps

from ctrecon import InputError
from ctrecon.io.images.photos import Photo, read_photo, write_photo

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels(channels, dtype=np.uint8):
    return np.random.default_rng(0).integers(
        np.iinfo(dtype).max, size=(5, 7, channels), dtype=dtype
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "deep.tif"])
def test_exif_rotation_is_pillows(tmp_path, name, orientation):
    image, exif, path = Image.fromarray(pixels(3)), Image.Exif(), tmp_path / name
    exif[274] = orientation
    if name == "deep.tif":
        tifffile.imwrite(path, pixels(3).astype(np.uint16), extratags=[(274, "H", 1, orientation)])
    else:
        image.save(path, exif=exif)
        image = Image.open(path) if name == "a.jpg" else image
    image.getexif()[274] = orientation
    assert np.array_equal(read_photo(path).pixels, ImageOps.exif_transpose(image))


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_every_depth_and_layout_comes_back(tmp_path, channels, dtype, suffix):
    given, path = pixels(channels, dtype), tmp_path / f"a{suffix}"
    colour, alpha = (given, None) if channels % 2 else (given[..., :-1], given[..., -1])
    write_photo(Photo(colour, alpha, PROFILE), path)
    found = read_photo(path)
    assert (found.pixels.dtype, found.profile) == (dtype, PROFILE)
    assert np.array_equal(found.pixels, colour)
    assert np.array_equal(found.alpha, alpha)
    if channels != 2:
        assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(path)), given.squeeze())


def test_palettes_bilevel_and_planar_lzw_are_read(tmp_path):
    palette = Image.fromarray(pixels(3)).quantize(8)
    palette.save(tmp_path / "palette.png", transparency=0)
    found = read_photo(tmp_path / "palette.png")
    assert np.array_equal(found.pixels, palette.convert("RGB"))
    assert np.array_equal(found.alpha == 0, np.array(palette) == 0)
    Image.fromarray(pixels(1)[..., 0] > 99).save(tmp_path / "bilevel.tif")
    assert np.array_equal(read_photo(tmp_path / "bilevel.tif").pixels, 255 * (pixels(1) > 99))
    deep, options = pixels(3, np.uint16), {"planarconfig": "separate", "compression": "lzw"}
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(deep, -1, 0), photometric="rgb", **options)
    assert np.array_equal(read_photo(tmp_path / "a.tif").pixels, deep)


def test_what_would_be_misread_is_refused(tmp_path):
    Image.new("CMYK", (4, 4)).save(tmp_path / "print.jpg")
    tifffile.imwrite(tmp_path / "float.tif", np.zeros((4, 4), np.float32))
    tifffile.imwrite(tmp_path / "stack.tif", np.zeros((5, 8, 8), np.uint8))
    Image.fromarray(pixels(3)).save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:90])
    causes = {
        "print.jpg": "CMYK",
        "float.tif": "unsigned",
        "stack.tif": "stack",
        "cut.png": "damag",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_photo(tmp_path / name)
