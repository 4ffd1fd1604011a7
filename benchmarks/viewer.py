"""The size of a page of 200 slices at 512 pixels with their reference, and its time to open.

With --screenshot it draws the README's picture instead. It needs Chromium and playwright.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from common import parser
from playwright.sync_api import sync_playwright

import ctrecon

SLICES, ROUNDS = 200, 3


def long_page(data: Path, out: Path) -> None:
    """The result is the source with noise, which compresses worse than a reconstruction."""
    hu = np.resize(ctrecon.read_series(data / "ct" / "volumes" / "test"), (SLICES, 512, 512))
    noise = 20 * np.random.default_rng(0).standard_normal(hu.shape, np.float32)
    ctrecon.view(hu + noise, reference=hu, out=out)


def readme_page(data: Path, out: Path) -> None:
    series = data / "ct" / "series"
    scan = ctrecon.simulate(series, views=30, size=256, photons=1e6, slices="0:6")
    results = ctrecon.reconstruct(scan, method="fbp"), ctrecon.reconstruct(scan)
    ctrecon.view(*results, reference=series, out=out)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--screenshot", type=Path, metavar="PNG")
    given = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        out = Path(folder, "page.html")
        (readme_page if given.screenshot else long_page)(given.data, out)
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )
        for _ in range(1 if given.screenshot else ROUNDS):
            page = browser.new_page(offline=True, viewport={"width": 1200, "height": 540})
            started = time.perf_counter()
            page.goto(out.as_uri())
            page.wait_for_selector("#state", state="hidden")
            page.mouse.move(130, 260)
            page.screenshot(path=given.screenshot)
            print(
                f"{out.stat().st_size / 1e6:.0f} MB, drawn in {time.perf_counter() - started:.1f} s"
            )
            page.close()


if __name__ == "__main__":
    main()
