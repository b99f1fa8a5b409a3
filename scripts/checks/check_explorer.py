"""Time the explorer in headless Chromium, from a gesture to the new picture, and take the manual's screenshot.

The browser's own clock runs from the wheel's turn, or the end of the drag, to the frame that has both new heatmaps.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from browser import Tab, chromium

import manifold_dyn as md

_TARGET_SECONDS = 0.5
_GESTURES = 10
_START_CLOCK = """() => {
    let started
    for (const kind of ["wheel", "pointerup"])
        addEventListener(kind, () => started = performance.now(), {capture: true, once: true})
    const changes = [0, 1].map(panel => new Promise(
        changed => Bokeh.documents[0].get_model_by_name(`image-${panel}`).properties.data.change.connect(changed)))
    const frame = () => new Promise(requestAnimationFrame)
    window.seconds = Promise.all(changes).then(frame).then(frame).then(() => (performance.now() - started) / 1000)
}"""


def timed(tab: Tab, gesture: Callable[[], None]) -> float:
    tab.page.wait_for_timeout(1000)  # as a user looks at the last picture
    tab.page.evaluate(_START_CLOCK)
    gesture()
    return tab.page.evaluate("() => window.seconds")


def drag(tab: Tab, pixels: int) -> None:
    x, y = tab.position(0, 20, 0.005)
    tab.page.mouse.move(x, y)
    tab.page.mouse.down()
    tab.page.mouse.move(x + pixels, y, steps=4)
    tab.page.mouse.up()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--screenshot", metavar="FILE", help="such as docs/explorer.png")
screenshot = parser.parse_args().screenshot
explorer = md.explore(port=0)
with chromium() as browser:
    tab = Tab(browser, explorer.url)
    tab.wait_for("bar", "img")
    zooms = [timed(tab, partial(tab.zoom, 1, 20, 0.005, 100 * (-1) ** (turn + 1))) for turn in range(_GESTURES)]
    pans = [timed(tab, partial(drag, tab, 40 * (-1) ** turn)) for turn in range(_GESTURES)]
    for name, times in (("zoom", zooms), ("pan", pans)):
        verdict = "met" if np.median(times) <= _TARGET_SECONDS else "MISSED"
        print(
            f"{name}: median {np.median(times):.2f} s, longest {max(times):.2f} s; target {_TARGET_SECONDS}: {verdict}"
        )
    if screenshot:
        tab = Tab(browser, explorer.url)
        tab.wait_for("bar", "img")
        tab.change(partial(tab.zoom, 1, 30, 0.06, -150))
        tab.page.mouse.click(*tab.position(1, 30, 0.003))
        tab.wait_for("run", "alignment")
        tab.page.wait_for_timeout(1500)
        tab.page.screenshot(path=screenshot)
explorer.stop()
