"""`ctrecon view`, driven in a headless browser with no network."""

import hashlib
import html
import io
import os
import re
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import maximum_filter, minimum_filter

import ctrecon
from ctrecon import InputError
from ctrecon.evaluation import viewer
from ctrecon.evaluation.sheets import Shown, slice_sheet
from tests import dicom_builders as dicom

SLICES, SIDE, MARKER_HU = 9, 32, 1500
# Face down and feet first: the rows run to the patient's front, and the columns to the left.
PRONE = {"ImageOrientationPatient": [1, 0, 0, 0, -1, 0], "PatientPosition": "FFP"}


@pytest.fixture(scope="module")
def browser():
    found = os.getenv("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if not found:
        dicom.missing_tool("Chromium, on the PATH or named by the variable CHROMIUM")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=found, args=["--enable-unsafe-swiftshader"])


@pytest.fixture
def show(browser, tmp_path):
    context = browser.new_context(offline=True, viewport={"width": 900, "height": 700})
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or faults.append(r))

    def show(*results, **options):
        page.goto(ctrecon.view(*results, out=tmp_path / "page.html", **options).as_uri())
        page.wait_for_selector("#state", state="hidden")
        return page

    yield show
    context.close()
    assert not faults


@pytest.fixture
def prone(tmp_path):
    """Each slice has its own value. A marker lies at the patient's left, at the front."""
    hu = np.zeros((SLICES, SIDE, SIDE)) + 10 * np.arange(SLICES)[:, None, None]
    hu[:, 22:28, 24:30] = MARKER_HU
    dicom.write_base(tmp_path / "Doe", hu, PatientName="Doe^Jane", PixelSpacing=[2, 2], **PRONE)
    return tmp_path / "Doe"


def point(page, across, down, panel=0):
    box = page.locator("canvas").nth(panel).bounding_box()
    side = min(box["width"], box["height"])
    x, y = (box[at] + box[size] / 2 for at, size in (("x", "width"), ("y", "height")))
    page.mouse.move(x + (across - 0.5) * side, y + (down - 0.5) * side)


def readouts(page):
    return page.locator("h2 output").all_text_contents()


def colour(page, across, down, panel=0):
    picture = Image.open(io.BytesIO(page.locator("canvas").nth(panel).screenshot())).convert("RGB")
    return np.array(picture.getpixel((across * picture.width, down * picture.height)), int)


def test_it_reads_scrolls_and_windows_a_prone_series(show, prone):
    series = ctrecon.read_series(prone)
    page = show(replace(series, images=series.images.map(lambda hu: hu - 100)), reference=prone)
    # Radiologists see the patient's left on their right, and the front on top.
    point(page, 0.84, 0.22)
    assert readouts(page) == ["1500 HU", "1400 HU, error -100"]
    assert colour(page, 0.84, 0.22).min() == 255
    x, y, z = map(float, page.text_content("#position").split(" mm")[0].split(","))
    wanted = series.planes[4].first_pixel_mm(series.grid) + np.array([2 * 26, -2 * 24, 0])
    assert (x, y, z) == pytest.approx(wanted, abs=2.1)

    point(page, 0.25, 0.7, panel=1)
    assert readouts(page) == ["40 HU", "-60 HU, error -100"]
    assert colour(page, 0.25, 0.7) == pytest.approx([128] * 3, abs=2)
    page.mouse.wheel(0, 100)
    page.wait_for_function("!document.querySelector('h2 output').value.startsWith('40')")
    hu = int(readouts(page)[0].split()[0])
    assert hu in (30, 50)
    assert colour(page, 0.25, 0.7) == pytest.approx([255 * (hu + 160) / 400] * 3, abs=2)

    page.select_option("#window", "brain")
    assert colour(page, 0.25, 0.7) == pytest.approx([255 * hu / 80] * 3, abs=2)
    point(page, 0.25, 0.25)
    page.mouse.down(button="right")
    point(page, 0.25, 0.45)
    page.mouse.up(button="right")
    assert page.input_value("#window") == "dragged"
    assert colour(page, 0.25, 0.7).max() < 255 * hu / 80 - 20

    page.check("#difference")
    red, _, blue = colour(page, 0.25, 0.7, panel=1)
    assert blue > red + 40
    page.uncheck("#difference")
    page.select_option("#plane", "CORONAL")
    heights = []
    for down in (0.45, 0.55):
        point(page, 0.3, down)
        heights.append(float(page.text_content("#position").split(" mm")[0].split(",")[2]))
    assert heights[0] > heights[1]


def check_read_against_drawn(page):
    """At a few places in the last pane, which shows the window from -160 to 240 HU."""
    box = {name: round(at) for name, at in page.locator("canvas").last.bounding_box().items()}
    picture = np.asarray(Image.open(io.BytesIO(page.screenshot(clip=box))).convert("RGB"), int)
    # Not the background, letters or crosshairs, nor the one pixel at a voxel's edge.
    plain = (maximum_filter(picture, 3) == minimum_filter(picture, 3)).all(-1) & picture.all(-1)
    places = np.random.default_rng(0).choice(np.argwhere(plain), 8)
    read = []
    for down, across in places.tolist():
        page.mouse.move(box["x"] + across, box["y"] + down)
        read.append(int(readouts(page)[-1].split()[0]))
    np.testing.assert_allclose(read, picture[(*places.T, 0)] / 255 * 400 - 160, atol=3)


@pytest.mark.parametrize("tags", [{}, PRONE], ids=["supine", "prone"])
def test_the_value_read_is_that_of_the_pixel_drawn(show, tmp_path, tags):
    """Every count is even, so the volume's middle lies between voxels. The matrices differ."""
    hu = np.random.default_rng(0).integers(-7, 12, (6, 10, 14)) * 20
    dicom.write_base(tmp_path / "in", hu, PixelSpacing=[0.7, 0.9], **tags)
    series = ctrecon.read_series(tmp_path / "in")
    page = show(series, series.resized((20, 28)))
    for plane in ("AXIAL", "CORONAL", "SAGITTAL", "MULTIPLANAR"):
        page.select_option("#plane", plane)
        check_read_against_drawn(page)
    # A click in the very middle of one cut chooses the others.
    page.select_option("#plane", "AXIAL")
    page.locator("canvas").first.click()
    page.select_option("#plane", "SAGITTAL")
    check_read_against_drawn(page)


def test_the_value_read_follows_the_keys(show, prone):
    page = show(prone)
    point(page, 0.25, 0.7)
    page.locator("canvas").press("Control+u")
    assert readouts(page) != ["40 HU"]
    hu = int(readouts(page)[0].split()[0])
    assert colour(page, 0.25, 0.7) == pytest.approx([255 * (hu + 160) / 400] * 3, abs=2)


def test_uneven_slices_are_shown_alone_and_each_in_its_own_place(show, prone):
    series = ctrecon.read_series(prone).select([0, 1, 8])
    page = show(series)
    assert page.locator("#plane option").all_text_contents() == ["axial"]
    point(page, 0.25, 0.7)
    assert readouts(page) == [f"{series.images[1][0, 0]:.0f} HU"]
    height_mm = float(page.text_content("#position").split(" mm")[0].split(",")[2])
    assert height_mm == pytest.approx(series.planes[1].first_pixel_mm(series.grid)[2], abs=0.05)


# Found in the package's source map, in the strings of its WebAssembly, and in its source's notices.
BUNDLED = {
    "NiiVue": "Niivue",
    "@lukeed/uuid": "Luke Edwards",
    "@ungap/structured-clone": "Andrea Giammarchi",
    "array-equal": "Jonathan Ong",
    "fflate": "Arjun Barrett",
    "gl-matrix": "Brandon Jones",
    "nifti-reader-js": "RII-UTHSCSA",
    "zarrita and @zarrita/storage": "Trevor Manz",
    "numcodecs": "Trevor Manz",
    "c-blosc": "Francesc Alted",
    "Bitshuffle": "Kiyoshi Masui",
    "FastLZ": "Ariya Hidayat",
    "LZ4": "Yann Collet",
    "Snappy": "Google",
    "zlib": "Jean-loup Gailly",
    "Zstandard": "Facebook",
    "Emscripten": "Emscripten authors",
    "musl": "Rich Felker",
    "Papaya": "RII-UTHSCSA",
    "base64ArrayBuffer": "Jon Leighton",
    "NiBabel": "Matthew Brett",
    "Roboto, FastSurfer, step and libc++": "Apache License",
}


def test_a_page_holds_the_notice_of_each_library_in_the_bundle(tmp_path):
    page = ctrecon.view(np.zeros((2, 8, 8)), out=tmp_path / "x.html")
    text = html.unescape(page.read_text("utf-8").partition("<pre>")[2].partition("</pre>")[0])
    notices = dict(re.findall(r"^=== (.+?) ===$(.*?)(?=^=== |\Z)", text, re.M | re.S))
    assert notices.keys() == BUNDLED.keys()
    for name, holder in BUNDLED.items():
        assert holder in notices[name] and "WARRANT" in notices[name].upper(), name
    # Another build of NiiVue needs its libraries listed afresh.
    (bundle,) = Path(viewer.__file__).parent.glob("niivue-*.js")
    assert hashlib.sha256(bundle.read_bytes()).hexdigest() in text


def test_the_wheel_names_the_notices_among_its_licences():
    root = Path(__file__).parents[2]
    named = tomllib.loads((root / "pyproject.toml").read_text())["project"]["license-files"]
    assert any("=== c-blosc ===" in (root / name).read_text("utf-8") for name in named)


@pytest.mark.parametrize("out", ["dicom", "x.h5", "x.nii.gz", "x.nrrd"])
def test_a_stored_result_keeps_its_method_and_warnings(body, tmp_path, out):
    made = ctrecon.reconstruct(body, views=8, arc_deg=90, method="fbp", out=tmp_path / out).series
    stored = ctrecon.read_series(tmp_path / out)
    assert (facts := stored.provenance) == made.provenance
    assert facts.label == "fbp 8 views" and "cover 90 degrees" in facts.warnings[-1]
    again = ctrecon.reconstruct(stored, views=8, method="art").series.provenance
    assert again.label == "art 8 views" and facts.warnings[-1] not in again.warnings


def test_it_shows_the_run_as_text_and_names_no_patient(show, prone, tmp_path):
    options = {"views": 8, "samples": 2, "settings": {"steps": 2}, "slices": "2:5"}
    ctrecon.reconstruct(prone, out=tmp_path / "Doe.h5", **options)
    markup = "</script><img src=x onerror=alert(1)>"
    other = ctrecon.read_series(tmp_path / "Doe.h5")
    other = replace(other, provenance=replace(other.provenance, warnings=(markup,)))
    page = show(tmp_path / "Doe.h5", other, reference=prone)
    text = page.inner_text("body")
    assert all(words in text for words in ("1: mcg 8 views", "Soft-tissue SSIM", markup))
    assert "Doe^" not in page.content() and "Doe" not in text
    assert ["\N{PLUS-MINUS SIGN}" in each for each in readouts(page)] == [False, True, False]
    before = colour(page, 0.8, 0.35, panel=1)
    page.check("#deviation")
    assert np.ptp(before) == 0 < np.ptp(colour(page, 0.8, 0.35, panel=1))


def test_a_large_series_is_reduced_and_says_so(show, prone, monkeypatch):
    monkeypatch.setattr("ctrecon.evaluation.viewer.page.MAX_VOXELS", 2000)
    page = show(prone)
    assert "Reduced for the browser, from 9 slice(s) of 32x32" in page.inner_text("body")
    point(page, 0.84, 0.22)
    assert readouts(page) == ["1500 HU"]


def test_pictures_come_from_three_commands(run, body, tmp_path):
    result, scan = tmp_path / "x.npy", (body, "--views", 12, "--method", "fbp", "--slices", "1:3")
    pictures = [tmp_path / f"{name}.png" for name in "abc"]
    assert run("reconstruct", *scan, "--out", result)[0] == 0
    commands = [
        ("reconstruct", *scan, "--out"),
        ("evaluate", result, body, "--slices", "1:3", "--picture"),
        (
            "view",
            result,
            result,
            "--reference",
            body,
            "--slices",
            "1:3",
            "--window",
            "lung",
            "--out",
        ),
    ]
    assert [run(*words, path)[0] for words, path in zip(commands, pictures, strict=True)] == [0] * 3
    widths = [Image.open(path).width for path in pictures]
    assert widths == sorted(set(widths))
    assert "--overwrite" in run(*commands[1], pictures[1])[2]


def test_an_array_in_first_place_does_not_excuse_the_others(prone, tmp_path):
    series, options = ctrecon.read_series(prone), {"reference": prone, "slices": "0:3"}
    ctrecon.view(series.images[:3], series.select(range(3)), out=tmp_path / "a.png", **options)
    with pytest.raises(InputError, match="result 2 does not go with the others"):
        ctrecon.view(series.images[:3], series.select([2, 3, 4]), out=tmp_path / "b.png", **options)


def test_a_sheet_scores_each_result_on_its_own_grid(prone):
    series = ctrecon.read_series(prone).select([0])
    shown = [Shown("", series.resized((8, 16))), Shown("", series)]
    titles = [axis.get_title() for axis in slice_sheet(shown, series).axes[1:3]]
    assert titles == ["\ninf dB"] * 2


def test_a_sheet_says_which_way_a_prone_patient_lies(prone):
    def letters(series):
        return [text.get_text() for text in slice_sheet([Shown("", series)]).axes[0].texts]

    assert letters(ctrecon.read_series(prone)) == ["R", "P"]
    assert letters(ctrecon.read_series(np.zeros((2, 8, 8)), pixel_size_mm=1)) == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"out": "x.pdf"}, r"\.html or \.png"),
        ({"window": "lungs"}, "did you mean 'lung'"),
        ({"reference": np.zeros((2, SIDE, SIDE))}, "9 slices and the reference 2"),
        ({"reference": np.zeros((SLICES, SIDE, 9))}, "same field of view"),
    ],
)
def test_what_cannot_be_shown_is_refused(prone, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        ctrecon.view(prone, **{"out": tmp_path / "x.html"} | options)
