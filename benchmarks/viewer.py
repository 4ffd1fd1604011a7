"""The size of a page of 200 slices with their reference, and its time to open in each browser.

With --pictures it draws the manual's pictures of the viewer and of a report instead.
It needs the tests' browsers.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import parser

import ctrecon

sys.path.append(str(Path(__file__).parents[1]))
from tests.browsers import PROGRAMS, Browser, launched

SLICES, ROUNDS, SCREEN = 200, 3, (1366, 768)


def long_page(data: Path, size: int, out: Path) -> None:
    """The result is the source with noise, which compresses worse than a reconstruction."""
    source = ctrecon.read_series(data / "ct" / "volumes" / "test").resized((size, size))
    hu = np.resize(source, (SLICES, size, size)).round()
    noise = 20 * np.random.default_rng(0).standard_normal(hu.shape, np.float32)
    ctrecon.view(hu + noise, reference=hu, out=out, pixel_size_mm=source.grid.pixel_size_mm)


def seconds_to_use(browser: Browser, page: Path) -> list[float]:
    """From opening it until the last slice is drawn, and from then until a coronal cut is."""
    started = time.perf_counter()
    browser.open(page)
    browser.press("End")
    opened = time.perf_counter()
    browser.choose("#plane", "coronal")
    return [opened - started, time.perf_counter() - opened]


def time_pages(data: Path, folder: Path) -> None:
    pages = {size: folder / f"{size}.html" for size in (256, 512)}
    for size, page in pages.items():
        long_page(data, size, page)
    for name in PROGRAMS:
        with launched(name, Path(tempfile.mkdtemp(dir=folder))) as browser:
            browser.resize(*SCREEN)
            for size, page in pages.items():
                rounds = np.transpose([seconds_to_use(browser, page) for _ in range(ROUNDS)])
                usable, coronal = (f"{min(each):.1f} to {max(each):.1f} s" for each in rounds)
                print(
                    f"{name}, {size} pixels: {len(browser.each('[id^=slice-]', 0))} slices in "
                    f"{page.stat().st_size / 1e6:.0f} MB, usable in {usable}; coronal in {coronal}"
                )


def draw_pictures(data: Path, folder: Path, out: Path) -> None:
    series = data / "ct" / "series"
    scan = ctrecon.simulate(series, views=30, size=256, photons=1e6, slices="0:6")
    results = ctrecon.reconstruct(scan, method="fbp"), ctrecon.reconstruct(scan)
    page = ctrecon.view(*results, reference=series, out=folder / "page.html")
    report = ctrecon.benchmark("quick", data=data / "ct" / "test", out=folder / "report")
    with launched("chromium", folder) as browser:
        browser.resize(*SCREEN)
        browser.open(report)
        browser.screenshot().save(out / "report.png", optimize=True)
        browser.open(page)
        browser.settle()
        left, top, width, height = browser.boxes("canvas")[0]
        middle, side = np.array([left + width / 2, top + height / 2]), min(width, height)
        browser.click("#tools [value=region]")
        browser.drag(middle + side * np.array([[-0.25, 0.02], [-0.21, 0.02]]))
        browser.click("#tools [value=ruler]")
        browser.drag(middle + side * np.array([[0.24, -0.03], [0.24, 0.21]]))
        browser.hover(middle + side * np.array([-0.05, -0.1]))
        browser.screenshot().save(out / "viewer.png", optimize=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--pictures", type=Path, metavar="FOLDER")
    given = arguments.parse_args()
    # A browser goes on writing its profile for a moment after it has closed.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        if given.pictures:
            draw_pictures(given.data, Path(folder), given.pictures)
        else:
            time_pages(given.data, Path(folder))


if __name__ == "__main__":
    main()
