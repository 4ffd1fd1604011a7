"""Headless Chromium and Firefox with no network, driven through WebDriver BiDi.

Both take the same commands, and turn them into real events of a mouse, keys and fingers.
"""

import base64
import io
import itertools
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager

import numpy as np
from PIL import Image
from websockets.sync.client import connect

PROGRAMS = {"chromium": ["chromedriver"], "firefox": ["firefox-esr", "firefox"]}
PATIENCE_SECONDS = 60
# WebDriver's codes.
KEYS = {"Enter": "\ue006", "Shift": "\ue008", "Control": "\ue009", "Escape": "\ue00c"}
KEYS |= {"PageUp": "\ue00e", "End": "\ue010", "Home": "\ue011", "Delete": "\ue017"}
KEYS |= {"Left": "\ue012", "Up": "\ue013", "Right": "\ue014", "Down": "\ue015"}
FIREFOX_SETTINGS = """
user_pref("network.dns.disabled", true);
user_pref("browser.download.alwaysOpenPanel", false);
"""


def program_of(name):
    return next(filter(None, map(shutil.which, PROGRAMS[name])), None)


@contextmanager
def launched(name, folder):
    """`folder` takes its profile, its log and what it downloads."""
    words, asked, log = [program_of(name)], {}, folder / "log.txt"
    (profile := folder / "profile").mkdir()
    if name == "firefox":
        (profile / "user.js").write_text(FIREFOX_SETTINGS)
        words += ["--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"]
    else:
        flags = ["--headless", "--disable-gpu", f"--user-data-dir={profile}"]
        flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-component-update"]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        words, asked = [*words, "--port=0"], {"goog:chromeOptions": {"args": flags}}
    with log.open("w") as output, subprocess.Popen(words, stdout=output, stderr=output) as process:
        try:
            pattern = r"(?:BiDi listening on ws://.*:|successfully on port )(\d+)"
            port = _awaited(lambda: re.search(pattern, log.read_text()))[1]
            with connect(f"ws://127.0.0.1:{port}/session", max_size=None, proxy=None) as socket:
                browser = Browser(socket, asked, folder / "downloads")
                try:
                    yield browser
                finally:
                    browser.call("browser.close")
        finally:
            process.terminate()


def _awaited(find):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := find()):
        assert time.monotonic() < deadline, "the browser did not answer"
        time.sleep(0.02)
    return found


class Browser:
    """One tab. `faults` gathers the page's errors, and whatever it asks of a network."""

    def __init__(self, socket, capabilities, downloads):
        self.socket, self.ids, self.faults, self.downloads = (
            socket,
            itertools.count(),
            [],
            downloads,
        )
        self.call("session.new", capabilities={"alwaysMatch": capabilities})
        self.tab = self.call("browsingContext.create", type="tab")["context"]
        events = ["log.entryAdded", "network.beforeRequestSent"]
        self.call("session.subscribe", events=events, contexts=[self.tab])
        downloads.mkdir()
        allowed = {"type": "allowed", "destinationFolder": str(downloads)}
        self.call("browser.setDownloadBehavior", downloadBehavior=allowed)

    def call(self, method, **params):
        number = next(self.ids)
        self.socket.send(json.dumps({"id": number, "method": method, "params": params}))
        while (reply := json.loads(self.socket.recv(PATIENCE_SECONDS))).get("id") != number:
            event = reply["params"]
            url = event.get("request", {}).get("url", "data:")
            if event.get("level") == "error" or not url.startswith(("file:", "data:", "blob:")):
                self.faults.append(event.get("text") or url)
        assert reply["type"] == "success", reply
        return reply["result"]

    def resize(self, width, height, density=1):
        size = {"viewport": {"width": width, "height": height}, "devicePixelRatio": density}
        self.call("browsingContext.setViewport", context=self.tab, **size)

    def open(self, path, wait="complete"):
        self.call("browsingContext.navigate", context=self.tab, url=path.as_uri(), wait=wait)

    def evaluate(self, expression):
        reply = self.call(
            "script.evaluate",
            expression=f"(async () => JSON.stringify((await ({expression})) ?? null))()",
            target={"context": self.tab},
            awaitPromise=True,
        )
        assert reply["type"] == "success", reply["exceptionDetails"]["text"]
        return json.loads(reply["result"]["value"])

    def settle(self):
        """Until the page has drawn what it was asked for."""
        frames = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
        _awaited(lambda: self.evaluate(f"{frames}.then(() => document.body.ariaBusy != 'true')"))

    def each(self, selector, value):
        return self.evaluate(f"[...document.querySelectorAll({selector!r})].map((e) => {value})")

    def texts(self, selector):
        return self.each(selector, "e.textContent.trim()")

    def text(self, selector):
        return self.texts(selector)[0]

    def boxes(self, selector):
        """The left, top, width and height of each."""
        found = self.each(selector, "e.getBoundingClientRect()")
        return np.array([[box[name] for name in ("x", "y", "width", "height")] for box in found])

    def screenshot(self):
        reply = self.call("browsingContext.captureScreenshot", context=self.tab)
        return Image.open(io.BytesIO(base64.b64decode(reply["data"]))).convert("RGB")

    def act(self, *sources):
        self.call("input.performActions", context=self.tab, actions=sources)
        self.settle()

    def hover(self, place):
        self.act(_pointer("mouse", "mouse", [_move(place)]))

    def drag(self, *paths, by="mouse", button=0):
        """Each path is a mouse's or a finger's. One of a single place is a click or a tap."""
        down, up = ({"type": kind, "button": button} for kind in ("pointerDown", "pointerUp"))
        self.act(
            *(
                _pointer(f"{by}-{n}" if n else by, by, [_move(first), down, *map(_move, rest), up])
                for n, (first, *rest) in enumerate(paths)
            )
        )

    def click(self, selector, by="mouse"):
        box = self.boxes(selector)[0]
        self.drag([box[:2] + box[2:] / 2], by=by)

    def choose(self, selector, name):
        """In a list, whose pop-up is the system's and takes no events of a page."""
        self.evaluate(
            f"""((list) => {{
                list.value = [...list.options].find((option) => option.text == {name!r}).value;
                list.dispatchEvent(new Event("change"));
            }})(document.querySelector({selector!r}))"""
        )
        self.settle()

    def press(self, *keys, holding=None):
        with self._holding(holding):
            self.act(_keys([(kind, key) for key in keys for kind in ("keyDown", "keyUp")]))

    def wheel(self, place, *steps, holding=None):
        turns = [_move(place) | {"type": "scroll", "deltaX": 0, "deltaY": step} for step in steps]
        with self._holding(holding):
            self.act({"type": "wheel", "id": "wheel", "actions": turns})

    def download(self, selector, by="mouse"):
        """The content of the file that this button saves."""

        def finished():
            files = list(self.downloads.iterdir())
            return len(files) == 1 and files[0].suffix in (".png", ".csv") and files[0].read_bytes()

        self.click(selector, by)
        content = _awaited(finished)
        next(self.downloads.iterdir()).unlink()
        return content

    @contextmanager
    def _holding(self, key):
        if key:
            self.act(_keys([("keyDown", key)]))
        yield
        if key:
            self.act(_keys([("keyUp", key)]))


def _move(place):
    return {"type": "pointerMove", "x": round(place[0]), "y": round(place[1])}


def _pointer(name, kind, actions):
    return {"type": "pointer", "id": name, "parameters": {"pointerType": kind}, "actions": actions}


def _keys(strokes):
    actions = [{"type": kind, "value": KEYS.get(key, key)} for kind, key in strokes]
    return {"type": "key", "id": "keys", "actions": actions}
