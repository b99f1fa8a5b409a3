"""The explorer, in headless Chromium. What the page shows is compared with `md.sweep` and `md.simulate`."""

import http.client
import re
import shlex
import signal
import socket
import subprocess
import sys
import threading
from urllib.parse import urlsplit

import browser
import matplotlib
import numpy as np
import optax
import psutil
import pytest
import xarray as xr

import manifold_dyn as md
from manifold_dyn._explorer import compute
from manifold_dyn._explorer.view import Axis, View

SMALL = {"d": 12, "lam": np.geomspace(1, 30, 12), "eta": np.geomspace(1e-3, 0.1, 10), "steps": 60}


@pytest.fixture(scope="module")
def chromium():
    if browser.CHROMIUM is None:
        pytest.skip("needs chromium on the PATH, or its path in CHROMIUM")
    with browser.chromium() as running:
        yield running


@pytest.fixture
def open_tab(chromium, caplog):
    """Starts an explorer and opens its page. Afterwards, checks that it asked no other host for anything."""
    opened = []

    def start(*arguments, **settings):
        explorer = md.explore(*arguments, **settings, port=0)
        opened.append((explorer, browser.Tab(chromium, explorer.url)))
        return opened[-1][1]

    yield start
    for explorer, tab in opened:
        explorer.stop()
        tab.page.close()
        addresses = (url.removeprefix("blob:") for url in tab.requests if not url.startswith("data:"))
        assert {urlsplit(url).netloc for url in addresses} == {urlsplit(explorer.url).netloc} and not tab.errors
    assert not [record for when in ("call", "teardown") for record in caplog.get_records(when) if record.exc_info]


def numbers_in(text):
    return {name: float(value) for name, value in re.findall(r"(\w+) = ([-+.\deinfa]+)", text)}


def sweep_of(python):
    """Run the code that a page shows, and return its grid."""
    names = {}
    exec(python, names)
    return names["grid"]


def hover(tab, panel, x, y):
    tab.page.mouse.move(*tab.position(panel, x, y))
    tab.wait_for("cell", re.escape(f"= {y:.6g}:"))
    return tab.text("cell")


def saved(tab, ending, folder):
    with tab.page.expect_download() as download:
        tab.widget(f"save-{ending}", "button").click()
    download.value.save_as(folder / download.value.suggested_filename)
    return folder / f"view.{ending}"


def test_a_zoom_computes_the_visible_region_at_full_resolution(open_tab, cli, tmp_path):
    tab = open_tab()
    assert tab.wait_for("status", "cells$") == "256 × 256 cells"
    assert tab.change(lambda: tab.zoom(1, 20, 0.02)) == "256 × 256 cells"
    visible = tab.page.evaluate(
        "() => ['x_range', 'y_range'].map(name => Bokeh.documents[0].get_model_by_name('heatmap-0')[name])"
        ".flatMap(range => [range.start, range.end])"
    )
    shown = md.load(saved(tab, "nc", tmp_path))
    np.testing.assert_allclose([*shown.lam[[0, -1]], *shown.eta[[0, -1]]], visible, rtol=1e-3)
    assert 1.5 < visible[0] < 20 < visible[1] < 200
    expected = md.sweep(["gd", "specgd"], d=300, lam=shown.lam.values, eta=shown.eta.values, steps=1000)
    xr.testing.assert_equal(shown, expected)
    xr.testing.assert_equal(sweep_of(tab.text("python")), expected)
    for line in tab.text("commands").splitlines():
        assert cli("", *shlex.split(line)[1:])[0] == 0
    xr.testing.assert_equal(md.load("view.zarr"), expected)
    assert saved(tab, "pdf", tmp_path).read_bytes().startswith(b"%PDF")

    before = shown.lam.values[0]
    tab.page.mouse.move(*tab.position(0, 20, 0.01))
    tab.page.mouse.down()
    tab.page.mouse.move(*tab.position(0, 10, 0.01), steps=3)
    tab.change(tab.page.mouse.up)
    assert sweep_of(tab.text("python")).lam[0] == pytest.approx(2 * before, rel=0.05)


def test_a_gesture_stops_at_the_ends_of_a_setting_and_at_the_limit_of_float64():
    overlap, lam = Axis.usual("overlap", None), Axis.of("lam", [0, 5, 10])
    assert overlap.within(0.5, 1.3, 3).values == (0.5, 0.75, 1) and lam.within(-4, 2, 3).values == (0, 1, 2)
    assert Axis.usual("steps", None).within(100.1, 100.2, 9).values == (100, 101)
    for low, high in [(-9, -2), (1, np.nan), (1, np.inf), (7, 7 + 1e-13)]:
        with pytest.raises(ValueError, match="visible range"):
            lam.within(low, high, 256)
    deep = lam.within(7, 7 + 1e-8, 256)
    assert len(set(map(deep.describe, deep.values))) == 256


def test_the_screen_has_the_colours_and_values_of_the_sweep(open_tab):
    tab, grid = open_tab(["gd", "specgd"], **SMALL), md.sweep(["gd", "specgd"], **SMALL)
    tab.wait_for("bar", "img")
    points = [(x, y) for x in SMALL["lam"] for y in SMALL["eta"]]
    for panel in range(2):
        cells = grid.isel(algorithm=panel)
        is_plain = ~(cells.diverged | cells.beyond_edge).values.ravel()
        wanted = matplotlib.colormaps["viridis"](cells.alignment.values.ravel(), bytes=True)[:, :3]
        colours = tab.colours(panel, points).astype(int)
        matches = abs(colours - wanted).max(axis=1) <= 2
        assert matches[is_plain].mean() > 0.85 and np.ptp(wanted[is_plain], axis=0).max() > 100  # lines cover a few
        assert not matches[~is_plain].any()
        assert (np.ptp(colours[cells.diverged.values.ravel()], axis=1) < 3).all()  # which is grey
    for panel, at_lam, at_eta in [(0, 2, 3), (1, 9, 7), (0, 11, 9)]:
        cell = grid.isel(algorithm=panel, lam=at_lam, eta=at_eta)
        text = hover(tab, panel, cell.lam.item(), cell.eta.item())
        assert text.startswith(cell.algorithm.item()) and text.endswith("; diverged") == cell.diverged
        for name, value in numbers_in(text).items():
            np.testing.assert_allclose(value, cell[name], rtol=1e-5)


def test_a_click_draws_the_run_and_a_button_adds_the_full_matrix(open_tab):
    tab = open_tab(["gd", "muon"], **SMALL, momentum=0.5)
    tab.wait_for("status", "cells$")
    cell = {"d": 12, "steps": 60, "lam": SMALL["lam"][3], "eta": SMALL["eta"][2]}
    tab.page.mouse.click(*tab.position(0, cell["lam"], cell["eta"]))
    run = md.simulate("gd", **cell)
    assert numbers_in(tab.wait_for("run", "^gd at"))["loss"] == pytest.approx(run.loss[-1].item(), rel=1e-5)
    first = tab.wait_for("trajectory", "<img")
    tab.widget("matrix", "button").click()
    ending = tab.wait_for("run", "The full matrix")
    full = md.simulate("gd", **cell, engine="ambient")
    assert f"alignment = {full.alignment[-1].item():.6g}," in ending and tab.text("trajectory") != first

    tab.change(lambda: tab.type("set-d", "1e6"))
    tab.page.mouse.click(*tab.position(1, cell["lam"], cell["eta"]))
    tab.wait_for("run", "^muon at")
    tab.page.wait_for_function("() => Bokeh.documents[0].get_model_by_name('matrix').disabled")


def test_the_controls_and_their_errors(open_tab, tmp_path):
    tab = open_tab("gd", **SMALL)
    tab.wait_for("status", "cells$")
    tab.change(lambda: tab.page.get_by_label("specgd", exact=True).check())
    tab.change(lambda: tab.widget("variable", "select").select_option("t2"))
    tab.change(lambda: tab.type("resolution", "8"))
    tab.change(lambda: tab.widget("x-setting", "select").select_option("d"))
    tab.change(lambda: tab.type("set-lam", "sqrt(d)"))
    settings = {"d": np.geomspace(10, 1e6, 8).round(), "eta": np.geomspace(1e-3, 0.1, 8), "lam": "sqrt(d)", "steps": 60}
    xr.testing.assert_equal(md.load(saved(tab, "nc", tmp_path)), md.sweep(["gd", "specgd"], **settings, stages=True))

    with pytest.raises(ValueError) as refusal:
        md.sweep("gd", **settings, rho0=-1)
    for field, text, message in [
        ("set-rho0", "-1", re.escape(str(refusal.value))),
        ("set-rho0", "<b>__import__('os')</b>", "rho0"),
        ("resolution", "99999", "resolution must be a whole number from 2 to 1,024"),
        ("y-from", "0", "a log axis cannot show eta = 0"),
    ]:
        before = tab.widget(field).input_value()
        tab.type(field, text)
        tab.wait_for("error", message)
        tab.type(field, before)
        tab.page.wait_for_function("() => !Bokeh.documents[0].get_model_by_name('error').text")
        tab.wait_for("status", "cells$")
    tab.page.get_by_label("adam", exact=True).check()
    tab.wait_for("error", "needs about .* GB of memory")
    tab.type("set-engine", "reduced")
    tab.page.get_by_text("depends on the basis").wait_for()


def test_a_slow_view_is_coarse_first_and_a_newer_one_replaces_it(open_tab, monkeypatch):
    sizes, refining, held, sweep = [], threading.Event(), threading.Event(), md.sweep

    def sweep_slowly(**keywords):
        sizes.append((keywords["steps"], len(keywords["lam"])))
        if keywords["steps"] == 60 and len(keywords["lam"]) > 16:
            refining.set()
            held.wait(100)
        return sweep(**keywords)

    monkeypatch.setattr(md, "sweep", sweep_slowly)
    monkeypatch.setattr(compute, "_estimated_seconds", lambda keywords: 60 if keywords["steps"] == 60 else 0.01)
    tab = open_tab("gd", d=12, steps=60)
    assert tab.wait_for("status", "refining") == "16 × 16 cells, refining …"
    assert refining.wait(100)
    tab.change(lambda: tab.type("set-steps", "5"))
    held.set()
    tab.page.wait_for_timeout(1000)
    assert sizes == [(60, 16), (60, 64), (5, 256)] and tab.text("status") == "256 × 256 cells"


def test_labels_stay_text_and_the_users_code_runs(open_tab):
    label = "<img src=x onerror=boom()> $$x$$"
    refused = open_tab({label: optax.sgd}, **SMALL)
    assert label in refused.wait_for("error", "algorithm label")
    refused.page.get_by_text(label).nth(2).wait_for()  # its box, the error and the code
    assert not refused.page.locator("img[src=x]").count()

    optimizers = {"my sgd (plain)": lambda eta: optax.sgd(eta)}
    settings = SMALL | {"d": 4, "schedule": lambda step: 1 / (1 + 0.01 * step)}
    tab = open_tab(optimizers, **settings)
    tab.wait_for("bar", "img")
    tab.page.mouse.click(*tab.position(0, SMALL["lam"][1], SMALL["eta"][1]))
    loss = md.sweep(optimizers, **settings).loss[0, 1, 1].item()
    assert numbers_in(tab.wait_for("run", "loss"))["loss"] == pytest.approx(loss, rel=1e-5)
    assert "Use the Python call" in tab.text("commands")


def test_the_command_opens_a_stored_result_and_listens_on_loopback(chromium, tmp_path):
    stored = md.sweep("gd", **SMALL, seed=[3, 4], every=30)
    stored["loss"][:] = 7  # which no computation would give
    md.save(stored, tmp_path / "grid.nc")
    command = [sys.executable, "-m", "manifold_dyn", "explore", "grid.nc", "--port", "0", "--no-browser"]
    process = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        url = re.search(r"http://\S+", process.stdout.readline())[0]
        assert {x.laddr.ip for x in psutil.Process(process.pid).net_connections()} == {"127.0.0.1"}
        tab = browser.Tab(chromium, url)
        assert tab.wait_for("status", "cells$") == "12 × 10 cells"
        assert numbers_in(hover(tab, 0, SMALL["lam"][2], SMALL["eta"][2]))["loss"] == 7
        assert tab.change(lambda: tab.zoom(0, 5, 0.01)) == "256 × 256 cells"
        assert "d=12" in tab.text("python") and "seed=3" in tab.text("python")
        assert tab.change(tab.widget("back", "button").click) == "12 × 10 cells"
        assert numbers_in(hover(tab, 0, SMALL["lam"][9], SMALL["eta"][1]))["loss"] == 7
    finally:
        process.send_signal(signal.SIGINT)
    assert process.communicate()[0] == "\nStopped by SIGINT. The explorer has closed.\n"


def test_other_origins_and_hosts_are_refused():
    explorer = md.explore(port=0)
    port = urlsplit(explorer.url).port

    def status(path, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status

    assert status("/") == status("/", Host="localhost:9999", Origin="http://localhost:9999") == 200  # a tunnel
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade"}
    for headers in ({"Host": "example.org"}, {"Origin": "http://example.org"}, {"Origin": "http://localhost:1"}):
        assert status("/", **headers) == status("/ws", **headers, **upgrade) == 403
    assert f'<iframe src="{explorer.url}"' in explorer._repr_html_()
    with pytest.raises(ValueError, match=f"cannot listen on port {port}"):
        md.explore(port=port)
    explorer.stop()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))


def test_what_cannot_start_is_refused(cli, monkeypatch):
    assert "there is no result at gone.zarr" in cli("explore gone.zarr")[2]
    with pytest.raises(ValueError, match="port=-1"):
        md.explore(port=-1)
    monkeypatch.setitem(sys.modules, "bokeh", None)
    status, _, error = cli("explore")
    assert status == 2 and 'pip install ".[explore]"' in error


VIEWS = {
    "own axis": ("specgd", {"d": [30, 300], "eta": "k/sqrt(d)", "axes": {"k": np.geomspace(0.01, 1, 5)}}, ("d", "k")),
    "flow": ("specgf", {"lam": [1, 2, 4], "times": [0.1, 0.5]}, ("lam", "rho0")),
    "one axis": ("muon", {"momentum": np.linspace(0, 0.9, 4), "lam": 3, "nesterov": False}, ("momentum", "eta")),
    "options": ("gd", {"rank": [1, 2], "targets": {"near": "alignment > 0.5"}, "schedule": "cosine"}, ("rank", "lam")),
    "third axis": (
        "gd",
        {"seed": [4, 5], "eta": [1e-2, 1e-3], "lam": [0, 1], "start": (0.1, 0.1, 0.01)},
        ("lam", "eta"),
    ),
}


@pytest.mark.parametrize("case", VIEWS)
def test_the_code_and_the_command_give_the_view(case, cli):
    algorithm, settings, axes = VIEWS[case]
    view = View.of(algorithm, settings).thinned(6)
    assert (view.x.name, view.y.name) == axes
    expected = md.sweep(**view.keywords())
    xr.testing.assert_equal(sweep_of(view.as_python()), expected)
    assert cli("", *shlex.split(view.as_commands().splitlines()[0])[1:])[0] == 0
    xr.testing.assert_equal(md.load("view.zarr"), expected)
    cell = expected.isel(dict.fromkeys(axes, -1))
    run = compute.simulate(compute.run_keywords(view, cell, algorithm))
    np.testing.assert_allclose(run.loss[-1], cell.loss, rtol=1e-9)


def test_two_values_of_one_algorithm_stay_two():
    algorithms = [md.algorithms.Muon(momentum=0.5), md.algorithms.Muon(momentum=0.9)]
    view = View.of(algorithms, SMALL)
    assert list(view.algorithms) == ["muon(momentum=0.5)", "muon(momentum=0.9)"]
    xr.testing.assert_equal(sweep_of(view.as_python()), md.sweep(algorithms, **SMALL))


def test_strips_join_to_the_whole_sweep_and_too_much_is_refused(monkeypatch):
    view = View.of(["gd", "muon"], SMALL)
    monkeypatch.setattr(compute, "_estimated_seconds", lambda keywords: 2)
    levels = list(compute.Sweeper().refine(view, lambda: True))
    assert [level.cells for level, _ in levels] == [16, 120]
    xr.testing.assert_equal(levels[-1][1], md.sweep(["gd", "muon"], **SMALL))
    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"even a coarse picture would take about [\d,]+ s"):
        next(compute.Sweeper().refine(View.of("adam", SMALL | {"steps": 2e9}), lambda: True))
