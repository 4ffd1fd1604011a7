import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data

import ctrecon
from ctrecon import InputError
from ctrecon.bundled import BUNDLED
from ctrecon.io.images.photos import Photo, read_photo, write_photo
from ctrecon.io.images.series_files import read_series

CAT = data.chelsea()[60:200:4, 100:300:4]
FEW = {"settings": {"steps": 4}}
HOLE = np.zeros(CAT.shape[:2], bool)
HOLE[10:14, 5:40] = True


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(CAT).save("cat.png")
    Image.fromarray(HOLE).save("mask.png")
    return tmp_path


@pytest.mark.parametrize(
    ("photo", "suffix"),
    [
        (Photo(CAT), ".png"),
        (Photo(CAT[..., :1], CAT[..., 1]), ".png"),
        (Photo(CAT.astype(np.uint16) * 256 + 77, np.uint16(CAT[..., 1])), ".tif"),
    ],
    ids=["colour", "grey-alpha", "16-bit"],
)
def test_known_pixels_come_back_exactly_and_hidden_ones_are_not_used(folder, photo, suffix):
    results = []
    for name, hidden in {"black": 0, "white": photo.white}.items():
        pixels = np.where(HOLE[..., None], hidden, photo.pixels).astype(photo.pixels.dtype)
        write_photo(Photo(pixels, photo.alpha), source := folder / f"{name}{suffix}")
        (out,) = ctrecon.restore("inpaint", source, mask="mask.png", out=f"{name}-out{suffix}")
        results.append(read_photo(out))
    assert np.array_equal(results[0].pixels, results[1].pixels)
    assert np.array_equal(results[0].pixels[~HOLE], photo.pixels[~HOLE])
    assert np.array_equal(results[0].alpha, photo.alpha)
    truth = photo.pixels[HOLE].astype(float)
    assert (
        np.abs(results[0].pixels[HOLE] - truth).mean() < np.abs(truth - truth.mean(axis=0)).mean()
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_each_colorization_keeps_the_grey_from_black_to_white(folder, dtype):
    grey = (CAT[..., 1:2] / 255 * 3 - 0.6).clip(0, 1)
    assert (grey.min(), grey.max()) == (0, 1)
    write_photo(Photo((grey * np.iinfo(dtype).max).astype(dtype)), folder / "grey.png")
    outs = ctrecon.restore("colorize", "grey.png", out="colour.png", samples=2, **FEW)
    assert [out.name for out in outs] == ["colour-1.png", "colour-2.png", "colour.png"]
    found, wanted = [read_photo(out).pixels for out in outs], read_photo(Path("grey.png")).pixels
    assert not np.array_equal(found[0], found[1])
    for pixels in found:
        assert np.ptp(pixels, axis=-1).any()
        assert np.abs(pixels.mean(axis=-1) - wanted[..., 0]).max() < 0.5


def test_transparent_pixels_can_be_the_mask(folder, run):
    write_photo(Photo(CAT, np.uint8(255 * ~HOLE)), folder / "cut.png")
    assert run("restore", "inpaint", "cut.png", "--mask=alpha", "--out=a.png")[:2] == (0, "a.png\n")
    ctrecon.restore("inpaint", "cat.png", mask="mask.png", out="b.png")
    assert np.array_equal(Image.open("a.png"), Image.open("b.png"))


def test_ct_is_inpainted_with_the_ct_prior_into_dicom(folder, body):
    missing = np.zeros((32, 32), bool)
    missing[14:17, 2:30] = True
    Image.fromarray(missing).save("streak.png")
    source = sorted(body.iterdir())[0]
    ctrecon.restore("inpaint", source, mask="streak.png", out="filled")
    found, wanted = (read_series(path).images[0] for path in (Path("filled"), source))
    assert np.array_equal(found[~missing], wanted[~missing])
    assert 0 < np.abs(found - wanted)[missing].mean() < 0.3 * wanted[missing].std()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("inpaint cat.png", "needs --mask"),
        ("inpant cat.png", "did you mean 'inpaint'"),
        ("inpaint cat.png --mask=bx", "did you mean 'box'"),
        ("inpaint cat.png --mask=absent.png", "does not exist"),
        ("inpaint cat.png --mask=small.png", "match them"),
        ("inpaint small.png --mask=small.png", "no pixel"),
        ("inpaint cat.png --mask=alpha", "alpha channel"),
        ("inpaint cat.png --mask=box --method=fbp", "no diffusion sampler"),
        ("inpaint cat.png --mask=box --prior=bundled", "1 channel"),
        ("colorize cat.png --mask=box", "no --mask"),
        ("colorize absent.png", "does not exist"),
        ("colorize cat.png --out=cat.png --overwrite", "overlaps the input"),
        ("colorize cat.png --out=mask.png", "--overwrite"),
        ("colorize cat.png --out=a.gif", "must end in"),
        ("colorize small.png --out=a.jpg", "neither alpha nor 16 bits"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(folder, run, words, cause):
    Image.new("LA", (4, 4)).save("small.png")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, _, error = run("restore", "--out=out.png", *words.split())
    assert (code, cause in error) == (2, True), error
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_colour_prior_is_small_and_is_refused_for_ct(body):
    assert BUNDLED["bundled-colour"].stat().st_size < 3e6
    with pytest.raises(InputError, match="3 channel"):
        ctrecon.reconstruct(body, views=8, prior="bundled-colour")


def test_opposite_borders_do_not_bleed_into_each_other(folder):
    ramp = np.tile(np.linspace(0, 255, 48).astype(np.uint8)[:, None, None], (1, 48, 3))
    write_photo(Photo(ramp), folder / "ramp.png")
    (out,) = ctrecon.restore("inpaint", "ramp.png", mask="random", out="filled.png")
    error = np.abs(read_photo(out).pixels.astype(float) - ramp)[[0, -1]].mean()
    assert error < 255 / 8


def test_a_folder_of_photographs_trains_a_prior_that_draws_and_is_benchmarked(folder, run):
    for index, name in enumerate(["train/a.png", "train/b.jpg", "val/c.tif", "val/._c.png"]):
        write_photo(Photo(CAT[index:]), folder / "photos" / name)
    write_photo(Photo(CAT), folder / "photos" / "val" / "leaked.png")
    prepared = ctrecon.prepare("photos", out="photos.h5")
    assert prepared.slices == {"train": 2, "val": 1}
    assert [reason for _, reason in prepared.skipped] == ["a copy of a photograph in train"]

    recipe = Path(__file__).parents[2] / "training" / "colour.toml"
    tiny = {"images": 4, "batch": 2, "network.widths": [4], "validation.size": 16}
    with pytest.raises(InputError, match="channels must be 3"):
        ctrecon.train(recipe, data="photos.h5", out="run", settings={"network.channels": 1})
    prior = ctrecon.train(recipe, data="photos.h5", out="run", settings=tiny).weights
    assert run("sample", "--prior", prior, "--out=drawn.png", "--size=16", "--steps=3")[0] == 0
    assert np.array(Image.open("drawn.png")).shape == (16, 64, 3)

    plain = Path(ctrecon.__file__).parent / "evaluation" / "suites" / "plain_methods.py"
    Path("suite.toml").write_text(f"""
        title = "Photographs"
        subject = "photographs"
        patients = 1
        scans.colour = {{ task = "colorize", size = 35 }}
        rows = [
            {{ label = "Grey", function = '{plain}:grey' }},
            {{ label = "MCG", method = "mcg", samples = 2, settings.steps = 3 }},
        ]""")
    ctrecon.benchmark("suite.toml", data="photos", prior=prior, out="report")
    with Path("report/slices.csv").open() as file:
        grey, ours = csv.DictReader(file)
    square = CAT[:, 7:42] / 255
    assert float(grey["psnr_db"]) == pytest.approx(-10 * np.log10(square.var(axis=-1).mean()))
    assert ours["forward_passes"] == "6"
