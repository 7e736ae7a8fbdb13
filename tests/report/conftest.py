"""A real browser for the reports: Chromium, driven through its DevTools pipe."""

import base64
import io
import json
import os
import select
import shutil
import subprocess
import time

import pytest
from matplotlib.image import imread

import jaxvol as jv

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
)
PATIENCE = 60


class Browser:
    """One tab, offline. `events` holds what it has reported since a page was last opened."""

    def __init__(self, program, profile):
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        flags = [*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if is_root else [])]
        # Chromium reads commands from descriptor 3, and answers on 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.process = subprocess.Popen([*shell, program, *flags, "about:blank"], **pipes)
        self.events, self.unread, self.sent, self.session = [], b"", 0, {}
        self.is_pressed = False
        tab = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Runtime", "Log", "Network", "Page"):
            self.call(f"{domain}.enable")
        limits = {"latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
        self.call("Network.emulateNetworkConditions", offline=True, **limits)

    def call(self, method, **params):
        self.sent += 1
        command = {"id": self.sent, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        while (message := self.receive()).get("id") != self.sent:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium hangs."
            more = self.process.stdout.read(2**20)
            assert more, "Chromium has ended."
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)

    def value(self, expression):
        found = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def wait_for(self, expression):
        deadline = time.monotonic() + PATIENCE
        while not (found := self.value(expression)):
            assert time.monotonic() < deadline and not self.errors, (expression, self.errors)
            time.sleep(0.1)
        return found

    def resize(self, width):
        screen = {"width": width, "height": 1000, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **screen)

    def theme(self, scheme, *, darkened=False):
        """Prefer "light" or "dark", and have the browser darken light pages or not."""
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)
        self.call("Emulation.setAutoDarkModeOverride", enabled=darkened)

    def open(self, path, width=1200, *, touch=False):
        """Load a file, and wait until its charts are drawn."""
        self.resize(width)
        self.theme("light")
        self.call("Emulation.setTouchEmulationEnabled", enabled=touch)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        self.wait_for(
            f"location.href == {json.dumps(path.as_uri())} && document.readyState == 'complete' && "
            "(boxes => boxes.length && boxes.every(box => box.querySelector('.main-svg')))"
            "([...document.querySelectorAll('.chart, .plot:not(svg *)')])"
        )

    def box(self, selector):
        """Scroll to an element, and return where it is on the screen."""
        found = f"document.querySelector('{selector}')"
        return self.value(
            f"{found}.scrollIntoViewIfNeeded(), {found}.getBoundingClientRect().toJSON()"
        )

    def point(self, selector, across, down):
        """Return the point at a fraction of an element's width and height."""
        box = self.box(selector)
        return {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}

    def tap(self, selector):
        """Touch the middle of an element, and wait for the click that follows."""
        self.value("window.isTapped = false; onclick = () => (window.isTapped = true)")
        at = self.point(selector, 0.5, 0.5)
        self.call("Input.dispatchTouchEvent", type="touchStart", touchPoints=[at])
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
        self.wait_for("isTapped")

    def shades(self, selector):
        """Return the brightness of each pixel of an element as it is painted, from 0 to 1."""
        box = self.box(selector)
        clip = {name: box[name] for name in ("x", "y", "width", "height")}
        clip["y"] += self.value("scrollY")
        picture = self.call("Page.captureScreenshot", clip=clip | {"scale": 1})["data"]
        return imread(io.BytesIO(base64.b64decode(picture)))[..., :3].mean(axis=-1)

    def mouse(self, kind, selector, across, down=0.7):
        at = self.point(selector, across, down)
        self.is_pressed = kind == "Pressed" or (self.is_pressed and kind == "Moved")
        button = {"button": "left" if self.is_pressed or kind == "Released" else "none"}
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", **at, **button)

    def reported(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    @property
    def errors(self):
        """Whatever reached the console."""
        return self.reported(
            "Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded"
        )

    @property
    def requests(self):
        addresses = (each["request"]["url"] for each in self.reported("Network.requestWillBeSent"))
        return [address for address in addresses if not address.startswith(("data:", "blob:"))]

    def close(self):
        with self.process:
            self.process.terminate()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if (program := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="session")
def ticks():
    return jv.simulate.news_and_bounce(40, seed=0, trades_a_day=2000).ticks


@pytest.fixture(scope="session")
def fit(ticks):
    """A model that compiles little, at given parameters."""
    return jv.SPD(diurnal=False, day_level=False).at(
        {"kappa": 6e-4, "mu": -19.6, "sigma": 0.03}, ticks
    )
