"""Drive the explorer's page in headless Chromium, as a user's mouse and keyboard would."""

import io
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from PIL import Image
from playwright.sync_api import Browser, ElementHandle, sync_playwright

CHROMIUM = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
# Without these, Chromium itself calls its maker's servers. The last keeps it from looking up any name but localhost.
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
]
_MODEL = "name => window.Bokeh?.documents?.[0]?.get_model_by_name(name)"
_PLOT = f"panel => Bokeh.index.find_one(({_MODEL})(`heatmap-${{panel}}`))"


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        yield browser
        browser.close()


class Tab:
    """One open page. `requests` lists every address that it has asked for, and `errors` what its scripts raised."""

    def __init__(self, browser: Browser, url: str) -> None:
        self.page = browser.new_page(viewport={"width": 1380, "height": 1330})
        self.page.set_default_timeout(120_000)
        self.requests, self.errors = [], []
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("websocket", lambda socket: self.requests.append(socket.url))
        self.page.on("pageerror", self.errors.append)
        self.page.goto(url)

    def text(self, name: str) -> str:
        return self.page.evaluate(f"name => ({_MODEL})(name).text", name)

    def wait_for(self, name: str, pattern: str) -> str:
        """Wait until a text matches, and return it. An error on the page ends the wait."""
        found = (
            f"([name, pattern]) => new RegExp(pattern).test(({_MODEL})(name)?.text ?? '') || ({_MODEL})('error')?.text"
        )
        self.page.wait_for_function(found, arg=[name, pattern], polling=10)
        assert re.search(pattern, self.text(name)), self.text("error")
        return self.text(name)

    def change(self, action: Callable[[], object], shown: str = "cells$") -> str:
        """Do something that changes the view, and wait for its picture."""
        before = self.text("python")
        action()
        # The status turns to "computing" before the code changes, so from then on it is about the new view.
        changed = f"before => ({_MODEL})('python').text != before"
        self.page.wait_for_function(changed, arg=before, polling=10)
        return self.wait_for("status", shown)

    def widget(self, name: str, tag: str = "input") -> ElementHandle:
        element = self.page.evaluate_handle(f"name => Bokeh.index.find_one(({_MODEL})(name)).shadow_el", name)
        return element.evaluate_handle("(root, tag) => root.querySelector(tag)", tag).as_element()

    def type(self, name: str, text: str) -> None:
        self.widget(name).fill(text)
        self.widget(name).press("Enter")

    def position(self, panel: int, x: float, y: float) -> list[float]:
        """Return where a point of a heatmap lies in the window."""
        script = f"""([panel, x, y]) => {{
            const view = ({_PLOT})(panel), box = view.canvas_view.events_el.getBoundingClientRect()
            return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
        }}"""
        return self.page.evaluate(script, [panel, x, y])

    def colours(self, panel: int, points: Sequence[tuple[float, float]]) -> np.ndarray:
        """Return the RGB that the screen has at these points of a heatmap."""
        screen = np.asarray(Image.open(io.BytesIO(self.page.screenshot())).convert("RGB"))
        return np.array([screen[int(y), int(x)] for x, y in (self.position(panel, *point) for point in points)])

    def zoom(self, panel: int, x: float, y: float, amount: float = -200) -> None:
        self.page.mouse.move(*self.position(panel, x, y))
        self.page.mouse.wheel(0, amount)
