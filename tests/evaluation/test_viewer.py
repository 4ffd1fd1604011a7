"""The viewer's page, used in Chromium and Firefox by mouse, keyboard and touch."""

import csv
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import maximum_filter, minimum_filter

import ctrecon
from ctrecon.provenance import EXPECTED_ERROR
from ctrecon.series import Stack
from ctrecon.workflows.values import Reconstruction
from tests import browsers
from tests import dicom_builders as dicom
from tests.evaluation.conftest import PRONE

# Slices, rows and columns. No two sides of a voxel are alike.
SHAPE, SPACING_MM = np.array([12, 40, 30]), np.array([2.0, 0.6, 0.9])
AXIAL, CORONAL = [2, 1], [2, 0]


@pytest.fixture(scope="module", params=browsers.PROGRAMS)
def browser(request, tmp_path_factory):
    if not browsers.program_of(request.param):
        dicom.missing_tool(browsers.PROGRAMS[request.param][0])
    with browsers.launched(request.param, tmp_path_factory.mktemp(request.param)) as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    def show(*results, screen=(1000, 640), **options):
        browser.resize(*screen)
        browser.open(ctrecon.view(*results, out=tmp_path / "page.html", overwrite=True, **options))
        browser.settle()
        return browser

    browser.faults.clear()
    yield show
    assert not browser.faults


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    folder, hu = (
        tmp_path_factory.mktemp("truth"),
        np.random.default_rng(0).integers(-150, 230, SHAPE),
    )
    dicom.write_base(folder, hu, PixelSpacing=SPACING_MM[1:].tolist())
    return changed(ctrecon.read_series(folder), hu)


@pytest.fixture(scope="module")
def noisy(truth):
    """Its noise grows from slice to slice, and its values are not whole."""
    noise = np.random.default_rng(1).normal(size=SHAPE) * np.arange(1, 13)[:, None, None]
    return changed(truth, np.asarray(truth) + noise)


def changed(series, hu=None, **facts):
    images = series.images if hu is None else Stack.of(np.asarray(hu, np.float32))
    return replace(series, images=images, provenance=replace(series.provenance, **facts))


def spot(page, share, pane=0, extent_mm=(1, 1)):
    """The screen's pixel at so much of the image's width and height, while all of it shows."""
    box = page.boxes("canvas")[pane]
    size = np.multiply(extent_mm, (box[2:] / extent_mm).min())
    return box[:2] + box[2:] / 2 + (np.array(share) - 0.5) * size - 0.5


def at(page, voxel, pane=0, cut=AXIAL):
    """The screen's pixel at a voxel of `truth`. The head is on top."""
    share = (np.array(voxel) + 0.5) / SHAPE * [-1, 1, 1] + [1, 0, 0]
    return spot(page, share[cut], pane, (SHAPE * SPACING_MM)[cut])


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", text)]


def values(page):
    return [numbers(text)[0] for text in page.texts(".value")]


def voxel_read(page):
    return tuple(map(int, [numbers(page.text("#slice"))[0], *numbers(page.text("#position"))[:2]]))


def colours(page, *places):
    picture = page.screenshot()
    return np.array([picture.getpixel(tuple(map(round, place))) for place in places])


def greys_hu(page, *places):
    return colours(page, *places)[:, 0] / 255 * 400 - 160


def saved_lines(page, by="mouse"):
    text = page.download("#save-measurements", by).decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(text, newline="")))


def test_it_reads_and_windows_a_prone_series(show, prone):
    series = ctrecon.read_series(prone)
    page = show(changed(series, np.asarray(series) - 100), reference=prone)
    # Radiologists see the patient's left on their right, and the front on top.
    page.hover(spot(page, (26.5 / 32, 7.5 / 32)))
    assert page.texts(".value") == ["1500 HU", "1400 HU, error -100"]
    wanted = series.planes[4].first_pixel_mm(series.grid) + np.array([2 * 26, -2 * 24, 0])
    assert numbers(page.text("#position")) == [24, 26, *wanted]

    place = spot(page, (0.25, 0.7))
    assert colours(page, place)[0] == pytest.approx([128] * 3, abs=1)
    page.choose("#window", "lung")
    assert colours(page, place)[0] == pytest.approx([255 * 1040 / 1200] * 3, abs=1)
    page.drag([place - [0, 60], place], button=2)
    assert page.texts(".scale span") == ["-760", "-160", "440"]
    page.click("#level")
    page.press("a", holding="Control")
    page.press(*"340")
    assert colours(page, place)[0] == pytest.approx([255 / 4] * 3, abs=1)


@pytest.mark.parametrize("tags", [{}, PRONE], ids=["supine", "prone"])
def test_the_value_read_is_that_of_the_pixel_drawn(show, tmp_path, tags):
    hu = np.random.default_rng(0).integers(-7, 12, (6, 10, 14)) * 20
    dicom.write_base(tmp_path / "in", hu, PixelSpacing=[0.7, 0.9], **tags)
    series = ctrecon.read_series(tmp_path / "in")
    page = show(series, series.resized((20, 28)), screen=(900, 500, 2 if tags else 1))
    for plane in ("axial", "coronal", "sagittal", "all three"):
        page.hover((0, 0))
        page.choose("#plane", plane)
        left, top, width, height = page.boxes("canvas")[-1].round().astype(int)
        whole = np.asarray(page.screenshot().resize((900, 500), Image.Resampling.BOX), int)
        picture = whole[top : top + height, left : left + width, 0]
        # Not the background, letters or crosshairs, nor the one pixel at a voxel's edge.
        is_plain = (maximum_filter(picture, 5) == minimum_filter(picture, 5)) & (picture > 0)
        for down, across in np.random.default_rng(0).choice(np.argwhere(is_plain), 3):
            page.hover((left + across, top + down))
            assert values(page)[1] == pytest.approx(picture[down, across] / 255 * 400 - 160, abs=1)


def test_smoothing_is_linear_between_pixels(show, truth):
    page = show(truth)
    page.click("#smooth")
    line = truth.images[6][20]
    places = [at(page, (6, 20, column + 0.5)) for column in range(5, 25)]
    assert greys_hu(page, *places) == pytest.approx((line[5:25] + line[6:26]) / 2, abs=20)


@pytest.mark.parametrize("by", ["mouse", "keys", "touch"])
def test_zoom_and_pan_are_linked(show, truth, noisy, by):
    page, voxel = show(noisy, reference=truth), (6, 12, 9)
    place, shift = at(page, voxel), np.array([40, 30])
    pitch = at(page, (6, 13, 10)) - place
    if by == "mouse":
        page.wheel(place, -100, -100, -100, holding="Control")
        page.drag([place, place + shift], button=1)
    elif by == "touch":
        spread = [np.array([[-32, 0], [32, 0]]) * zoom + place for zoom in (1, 1.5, 1.25**3)]
        page.drag(*np.stack([*spread[:2], spread[2] + shift], axis=1), by="touch")
    else:
        page.press(*["Up"] * 8, *["Left"] * 6, holding="Shift")
        page.press(*"===")
        shift *= 0
    assert numbers(page.text("#fit")) == pytest.approx([195], abs=2)
    apart = np.diff(page.boxes("canvas")[:, :2], axis=0)[0]
    # Three pixels across and down have moved out by the zoom.
    place = place + shift + 3 * pitch * 1.25**3
    wanted = [each.images[6][15, 12] for each in (truth, noisy)]
    assert greys_hu(page, place, place + apart) == pytest.approx(wanted, abs=1)
    page.hover(place + apart)
    assert voxel_read(page) == (6, 15, 12)
    page.press("0")
    page.hover(at(page, voxel))
    assert voxel_read(page) == voxel


def draw(page, by, tool, start, end, cut=AXIAL):
    page.click(f"#tools [value={tool}]", "touch" if by == "touch" else "mouse")
    if by != "keys":
        return page.drag([at(page, start, cut=cut), at(page, end, cut=cut)], by=by)

    def arrows(step):
        names = ("Down", "Up"), ("Up", "Down"), ("Left", "Right")
        return [names[axis][int(step[axis] > 0)] for axis in cut for _ in range(abs(step[axis]))]

    page.drag([at(page, SHAPE // 2, cut=cut)])
    page.press(*arrows(start - SHAPE // 2), holding="Shift")
    page.press("Enter", *arrows(np.subtract(end, start)), "Enter")


@pytest.mark.parametrize("by", ["mouse", "keys", "touch"])
def test_regions_equal_numpys_and_rulers_are_right_on_oblong_voxels(show, truth, noisy, by):
    page = show(noisy, reference=truth)
    marks = [
        ("region", (6, 16, 12), (6, 21, 17), AXIAL),
        ("ruler", (6, 14, 11), (6, 26, 20), AXIAL),
        ("region", (5, 20, 13), (7, 20, 17), CORONAL),
        ("ruler", (2, 20, 10), (9, 20, 20), CORONAL),
    ]
    for tool, start, end, cut in marks:
        if tool == "region" and cut is CORONAL:
            page.click("#tools [value=browse]")
            page.drag([at(page, SHAPE // 2)])
        page.choose("#plane", "axial" if cut is AXIAL else "coronal")
        draw(page, by, tool, start, end, cut)
    lines, tables = saved_lines(page, "touch" if by == "touch" else "mouse"), page.texts("caption")
    shown = iter(page.texts("#measurements tr:not(:first-of-type) td")[::-1])
    for number, (tool, start, end, cut) in enumerate(marks, 1):
        own = [line for line in lines if line["number"] == str(number)]
        span_mm = float(own[0]["radius" if tool == "region" else "length"])
        assert span_mm == pytest.approx(
            np.linalg.norm(np.subtract(end, start) * SPACING_MM), abs=0.2
        )
        assert f"{span_mm:.1f} mm" in tables[-number]
        assert tuple(int(own[0][name]) for name in ("slice", "row", "column")) == start
        if tool == "ruler":
            assert tuple(int(own[0][f"end_{name}"]) for name in ("slice", "row", "column")) == end
            continue
        offsets = (np.moveaxis(np.indices(SHAPE), 0, -1) - start) * SPACING_MM
        is_inside = np.linalg.norm(offsets, axis=-1) <= span_mm + 1e-9
        is_inside &= offsets[..., 3 - sum(cut)] == 0
        for line, series in reversed(list(zip(own, (truth, noisy), strict=True))):
            hu = np.asarray(series, float)[is_inside]
            wanted = [hu.size, hu.std(), hu.mean()]
            found = [float(line[name]) for name in ("pixels", "sd", "mean")]
            assert found == pytest.approx(wanted, abs=1e-4 if series is truth else 0.02)
            assert [float(next(shown)) for _ in wanted] == pytest.approx(wanted, abs=0.07)


def test_a_measurement_leads_back_to_its_slice_and_can_be_removed(show, truth):
    page = show(truth)
    draw(page, "mouse", "ruler", (6, 4, 4), (6, 4, 14))
    page.press("Home")
    draw(page, "mouse", "ruler", (0, 4, 4), (0, 24, 4))
    page.press("Delete")
    assert [numbers(text) for text in page.texts("caption")] == [pytest.approx([1, 9, 6], abs=0.11)]
    page.click("caption button:last-child")
    assert voxel_read(page) == (6, 4, 4)
    page.click("caption button")
    assert page.texts("caption") == []


def test_an_array_is_measured_in_pixels_until_its_size_is_given(show):
    hu = np.zeros((3, 20, 20))
    for options, words in [({}, "10.0 pixels"), ({"pixel_size_mm": 0.5}, "5.0 mm")]:
        page = show(hu, **options)
        page.click("#tools [value=ruler]")
        page.press("Enter", *["Left"] * 10, "Enter")
        assert words in page.text("caption")
        assert ("give --pixel-size" in page.text("#about")) == (not options)
    # Nobody said how far apart the slices are.
    page.choose("#plane", "coronal")
    page.press("Enter", "Up", "Enter")
    assert "1.0 pixels" in page.text("caption")


def test_the_saved_picture_is_the_view_with_its_marks(show, prone):
    series = ctrecon.read_series(prone)
    page = show(changed(series, np.asarray(series) + 100), reference=prone)
    page.press("Up")
    page.click("#tools [value=region]")
    page.drag([spot(page, (0.3, 0.6)), spot(page, (0.4, 0.6))])
    picture = np.asarray(Image.open(io.BytesIO(page.download("#save-picture"))).convert("RGB"))
    side = 2 * page.boxes("canvas")[0, 2:].min()
    for half, hu in zip(np.array_split(picture, 2, axis=1), (30, 130), strict=True):
        is_grey = (half == round(255 * (hu + 160) / 400)).all(axis=-1)
        assert is_grey.sum() / side**2 == pytest.approx(1 - 36 / 32**2, abs=0.03)
        assert (half == [0x6F, 0xE3, 0xA1]).all(axis=-1).sum() > 0.2 * np.pi * side


def test_a_slice_is_found_by_number_with_the_slider_the_keys_and_the_wheel(show, prone):
    page = show(prone, slices="2:9")

    def check(number):
        assert page.text("#slice") == f"slice {number} (2 to 8), z = {height[number]:.1f} mm"
        assert values(page) == [80 - 10 * number]

    height = [plane.center_mm[2] for plane in ctrecon.read_series(prone).planes]
    check(5)
    page.press("Up", "Up", "Down")
    check(6)
    page.press("Home")
    check(2)
    left, top, width, _ = page.boxes("#slider")[0]
    page.drag([(left + 8, top + 8), (left + width - 2, top + 8)])
    check(8)
    page.wheel(place := spot(page, (0.3, 0.7)), 120, 120)
    check(6)
    # A trackpad's 30 small steps come faster than WebDriver can send them.
    page.evaluate(
        f"""Array.from({{ length: 30 }}, () => document.querySelector("canvas").dispatchEvent(
            new WheelEvent("wheel", {{ deltaY: 4, clientX: {place[0]}, clientY: {place[1]} }})))"""
    )
    page.settle()
    assert numbers(page.text("#slice"))[0] in (3, 4)


def test_colour_bars_give_the_hu_of_the_colours(show, prone):
    series = ctrecon.read_series(prone)
    deviation = changed(series, np.full(series.images.shape, 100), map_kind=EXPECTED_ERROR)
    result = Reconstruction(changed(series, np.asarray(series) - 200), deviation, None)
    page = show(result, reference=prone)
    place = spot(page, (0.25, 0.7), pane=1)
    assert page.texts(".value") == ["40 HU", "-160 \N{PLUS-MINUS SIGN} 100 HU, error -200"]
    assert "\N{PLUS-MINUS SIGN} is the expected error" in page.text("aside")

    page.click("#difference")
    assert page.texts(".scale:last-child *") == [
        "Result minus reference, HU",
        "",
        "-200",
        "0",
        "200",
    ]
    left, top, width, _ = page.boxes(".scale i")[-1]
    drawn, in_bar = colours(page, place, (left + 1, top + 5))
    assert drawn == pytest.approx(in_bar, abs=4) and drawn[2] > drawn[0] + 100
    page.click("#difference")
    page.click("#deviation")
    title, _, *ticks = page.texts(".scale:last-child *")
    assert (title, ticks) == ("Expected error (\N{PLUS-MINUS SIGN}), HU", ["0", "50", "100"])
    drawn, in_bar = colours(page, place, (left + width - 2, top + 5))
    assert drawn == pytest.approx(0.75 * in_bar, abs=4) and np.ptp(drawn) > 40


@pytest.mark.parametrize(
    ("screen", "count", "least"),
    [((1366, 768), 5, 270), ((1366, 768), 8, 250), ((768, 1024), 3, 290)],
)
def test_all_panes_are_in_view(show, prone, screen, count, least):
    series = changed(ctrecon.read_series(prone), warnings=("A long warning. " * 40,))
    page = show(*[series] * (count - 1), reference=prone, screen=screen)
    boxes = page.boxes("section, aside, header")
    assert (boxes[:, :2] >= 0).all() and (boxes[:, :2] + boxes[:, 2:] <= np.add(screen, 0.1)).all()
    assert page.boxes("canvas")[:, 2:].min() >= least
    places = [spot(page, (0.1, 0.9), pane) for pane in range(count)]
    assert greys_hu(page, *places) == pytest.approx([40] * count, abs=1)


def test_on_a_tablet_a_tap_reads_and_a_swipe_moves_every_pane(show, truth, noisy):
    page = show(noisy, reference=truth, screen=(768, 1024))
    page.drag([place := at(page, (6, 30, 7), pane=1)], by="touch")
    assert voxel_read(page) == (6, 30, 7)
    page.drag([place, place - [0, 20], place - [0, 40]], by="touch")
    assert voxel_read(page) == (9, 30, 7)
    wanted = [each.images[9][30, 7] for each in (truth, noisy)]
    assert values(page) == pytest.approx(wanted, abs=0.6)
    assert greys_hu(page, at(page, (9, 30, 7)), place) == pytest.approx(wanted, abs=1)


def test_labels_tell_runs_apart_and_an_array_says_that_it_holds_no_warnings(show, body, tmp_path):
    options = {"views": 8, "arc_deg": 90, "method": "fbp", "slices": "2:4", "photons": 1e6}
    runs = {"Doe.h5": {}, "b.h5": {"photons": 1e4}, "c.h5": {"geometry": "fan"}, "d.npy": {}}
    for name, own in runs.items():
        ctrecon.reconstruct(body, out=tmp_path / name, **options | own)
    page = show(*(tmp_path / name for name in runs), reference=body, slices="2:4")
    assert page.each("h2", "e.firstChild.data.trim()") == [
        "Reference",
        "1: fbp 8 views, parallel, 1e6 photons",
        "2: fbp 8 views, parallel, 10000 photons",
        "3: fbp 8 views, fan, 1e6 photons",
        "4: Result",
    ]
    assert "cover 90 degrees" in page.text("#about-2 .warning")
    assert "holds no record of its run" in page.text("#about-5")
    assert "Doe" not in page.evaluate("document.body.innerText")
    assert not any(each in (tmp_path / "page.html").read_text() for each in dicom.IDENTITY.values())


def test_a_runs_text_stays_text_in_the_page_and_the_table(show, truth):
    markup = '=1+1,"</script><img src=x onerror=alert(1)>{{ 7 }}\n\N{MICRO SIGN}'
    page = show(changed(truth, version="1", method={"method": markup}, warnings=(markup,)))
    draw(page, "mouse", "region", (6, 9, 9), (6, 9, 14))
    assert page.text("h3") == page.text("#about .warning") == page.texts("tr th")[1] == markup
    assert page.texts("img") == []
    assert saved_lines(page)[0]["volume"] == f"'{markup}"


def test_other_grids_are_shown_at_their_true_positions_and_say_so(show, tmp_path):
    def ramp(name, shape, pixel_mm, corner_mm, step_mm):
        z, y, x = np.indices(shape) * np.reshape([step_mm, pixel_mm, pixel_mm], (3, 1, 1, 1))
        x, y, z = x + corner_mm[0], y + corner_mm[1], z + corner_mm[2]
        slices = [
            dicom.ct_slice(
                hu, ImagePositionPatient=[*corner_mm[:2], own[0, 0]], PixelSpacing=[pixel_mm] * 2
            )
            for hu, own in zip(4 * x - 6 * y + 10 * z, z, strict=True)
        ]
        return dicom.save(slices, tmp_path / name)

    first = ramp("first", (5, 16, 16), 2, (-10, -20, 0), 3)
    finer = ramp("finer", (5, 32, 32), 1, (-10.5, -20.5, 0), 3)
    field = ramp("field", (9, 30, 30), 0.5, (-3, -14, -1), 2)
    page = show(first, finer, field, reference=finer)
    page.hover(spot(page, (7.5 / 16, 5.5 / 16)))
    assert numbers(page.text("#position")) == [5, 7, 4, -10, 6]
    assert values(page) == [4 * 4 + 6 * 10 + 10 * 6] * 4
    page.hover(spot(page, (0.05, 0.05)))
    assert page.texts(".value")[3] == "no data"
    for pane in (1, 3):
        assert numbers(page.text(f"#about-{pane} p")) == [32, 32, 16, 16]
    assert "resampled at their positions" in page.text("#about-4")
    assert [bool(text) for text in page.texts(".psnr")] == [False, True, True, False]


def test_uneven_slices_lie_at_their_own_positions(show, prone):
    series = ctrecon.read_series(prone).select([0, 1, 8])
    page = show(series)
    assert "unevenly spaced" in page.text("#about")
    page.choose("#plane", "coronal")
    page.click("#tools [value=ruler]")
    page.press("Up", "Down", holding="Shift")
    found = []
    for key in ("Up", "Down"):
        page.press("Enter", key, "Enter")
        found.append((numbers(page.text("caption"))[1], numbers(page.text("#position"))[-1]))
        page.press("Down" if key == "Up" else "Up", holding="Shift")
    heights = sorted(plane.center_mm[2] for plane in series.planes)
    assert found == [(heights[2] - heights[1], heights[2]), (heights[1] - heights[0], heights[0])]


def test_a_tilted_series_is_shown_in_its_own_plane_alone(show, tmp_path):
    slices = dicom.oriented_slices(dicom.base_hu(), [1, 0, 0, 0, 0.96, -0.28], (0, 0, 3))
    page = show(dicom.save(slices, tmp_path / "tilted"))
    assert page.texts("#plane option") == ["axial"] and "gantry tilt" in page.text("#about")
    page.press("End")
    wanted = np.add(slices[4].ImagePositionPatient, 8 * 0.75 * np.array([1, 0.96, -0.28]))
    assert numbers(page.text("#position"))[2:] == pytest.approx(wanted, abs=0.05)


def test_the_psnr_of_the_slice_and_of_the_volume_are_each_labelled(show, truth, noisy):
    page = show(noisy, reference=truth)
    page.press("Down")
    errors = np.asarray(noisy, float) - np.asarray(truth)
    psnr = 20 * np.log10(3000 / np.sqrt((errors**2).mean(axis=(1, 2))))
    assert page.texts(".psnr")[1] == f"PSNR: this slice {psnr[5]:.2f}, volume {psnr.mean():.2f} dB"
    page.choose("#plane", "coronal")
    assert page.texts(".psnr")[1] == f"PSNR: volume {psnr.mean():.2f} dB"


def test_a_large_series_loses_slices_and_no_pixels(show, truth, noisy, monkeypatch):
    monkeypatch.setattr("ctrecon.evaluation.viewer.packing.MAX_BYTES", 35_000)
    page = show(noisy, reference=truth)
    assert "1 slice in 2" in page.text("#about")
    page.press("Up")
    page.hover(at(page, (8, 3, 27)))
    assert voxel_read(page) == (8, 3, 27)
    assert values(page) == pytest.approx([e.images[8][3, 27] for e in (truth, noisy)], abs=0.6)
    psnr = ctrecon.evaluate(noisy, truth).slices[8].psnr_db
    assert numbers(page.texts(".psnr")[1])[0] == round(psnr, 2)


@pytest.mark.parametrize("extremes", [(-32000, 32000), (-0.02, 0.03)], ids=["metal", "attenuation"])
def test_values_of_any_size_come_through(show, extremes):
    page = show(np.resize(extremes, (1, 8, 8)))
    found = values(page)
    page.press("Right", holding="Shift")
    assert [*found, *values(page)] == list(extremes)
