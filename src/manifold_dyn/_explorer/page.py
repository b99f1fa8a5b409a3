"""One open page of the explorer: its heatmaps, and what happens on a zoom, a hover, a click and a button.

Bokeh's event loop only shows things. All computing and drawing happens in threads, which hand their results back to it.
"""

import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from bokeh import events
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import (
    Button,
    ColumnDataSource,
    CustomJS,
    Div,
    LayoutDOM,
    Pane,
    PlainText,
    PreText,
    Range1d,
    Spacer,
    WheelZoomTool,
)
from bokeh.plotting import figure

import manifold_dyn as md

from . import compute, pictures
from .controls import Controls
from .pictures import PANEL_PIXELS
from .view import MOST_VALUES, Axis, BadView, View

Later = Callable[[Callable[[], None]], None]  # runs a function in the event loop, unless its request is outdated

_GESTURE_MILLISECONDS = 60  # after a wheel's last event, the gesture counts as over
_SENDING_SECONDS = 0.1  # a thread pauses so long after a picture, so that the event loop gets the GIL to send it
_PENDING = 3  # the `status` of a cell that a stored sweep still lacks
_FLAGS = {"diverged": "diverged", "beyond_edge": "beyond the edge"}
_IMAGE_COLUMNS = ("image", "x", "y", "dw", "dh")
_SAVED = {"Save figure (PNG)": "png", "Save figure (PDF)": "pdf", "Save result (netCDF)": "nc"}
_CODE_STYLE = "pre { white-space: pre-wrap; overflow-wrap: anywhere; margin: 0; }"
_DOWNLOAD = """
const link = document.createElement("a");
link.href = URL.createObjectURL(new Blob([cb_obj.data.content[0]]));
link.download = cb_obj.data.name[0];
link.click();
setTimeout(() => URL.revokeObjectURL(link.href), 60000);
"""


class _Requests:
    """Runs each request of one kind in a thread. A newer one outdates the older, whose results are then dropped."""

    def __init__(self, document: Document, closed: threading.Event, show_error: Callable[[str], None]) -> None:
        self._document, self._session, self._show_error = document, document.session_context, show_error
        self._closed, self._outdated = closed, threading.Event()

    def start(self, work: Callable[[Later, Callable[[], bool]], None]) -> None:
        """Call `work` with a way to show its results, and a way to ask whether they are still wanted."""
        self.cancel()
        outdated = self._outdated = threading.Event()

        def is_wanted() -> bool:
            has_ended = self._closed.is_set() or self._session.destroyed or not threading.main_thread().is_alive()
            return not (outdated.is_set() or has_ended)

        def later(show: Callable[[], None]) -> None:
            if is_wanted():
                self._document.add_next_tick_callback(lambda: show() if is_wanted() else None)

        def run() -> None:
            try:
                work(later, is_wanted)
            except Exception as error:  # the page is the only place where the user looks
                is_input = isinstance(error, ValueError | TypeError)
                later(partial(self._show_error, str(error) if is_input else f"{type(error).__name__}: {error}"))

        threading.Thread(target=run, daemon=False).start()  # a daemon inside C++ code would abort Python's exit

    def cancel(self) -> None:
        self._outdated.set()


class Page:
    """The page of one browser tab. It first shows `stored`, if that is given, and else computes `view`."""

    def __init__(self, document: Document, closed: threading.Event, view: View, stored: xr.Dataset | None) -> None:
        self._view = view  # the latest request; the controls and the code show it
        self._whole = view.x, view.y  # the axes as they were before any gesture
        self._shown: tuple[View, xr.Dataset] | None = None  # in the picture: maybe coarser, or older after an error
        self._stored = None if stored is None else (view, stored)
        self._finished = self._stored  # the last view at full resolution, which serves for any of its variables
        self._run: tuple[dict[str, Any], xr.Dataset] | None = None
        self._sweeper, self._controls = compute.Sweeper(), Controls(view, self._change)
        self._sweeps, self._runs, self._saves = (_Requests(document, closed, self._show_error) for _ in range(3))
        self._images: list[ColumnDataSource] = []
        self._x_range, self._y_range = Range1d(), Range1d()
        self._framed: tuple[Axis, Axis] | None = None  # the axes that these ranges show

        self._heatmaps = _wrapping(Spacer(height=PANEL_PIXELS))
        self._bar, self._legend = Div(name="bar", width=88, margin=0), Div(name="legend", min_height=60)
        self._trajectory = Div(name="trajectory")
        self._status, self._error, self._cell, self._run_text = map(_text, ("status", "error", "cell", "run"))
        self._cell.height = 36  # room for two lines, so that the heatmaps stay where they are under the pointer
        self._error.styles = {"color": "#b00020", "font-weight": "bold"}
        self._cell.text = "Scroll to zoom and drag to pan. Hover over a cell for its values, and click it for its run."
        self._python, self._commands = (_text(name, PreText) for name in ("python", "commands"))
        self._matrix = Button(label="Lay the full matrix over it", visible=False, name="matrix")
        self._matrix.on_click(self._add_full_matrix)
        self._download = ColumnDataSource({"name": [], "content": []})
        self._download.js_on_change("data", CustomJS(code=_DOWNLOAD))
        buttons = [Button(label=label, name=f"save-{ending}") for label, ending in _SAVED.items()]
        for button, ending in zip(buttons, _SAVED.values(), strict=True):
            button.on_click(partial(self._save, ending))

        back = Button(label="Back to the whole range", name="back")
        back.on_click(lambda: self._request(replace(self._view, x=self._whole[0], y=self._whole[1])))

        run = column(self._run_text, self._matrix, self._trajectory, width=480)
        code = column(row(*buttons), self._python, self._commands, width=440)
        parts = row(back, self._status, width=470), self._error, self._cell, self._heatmaps, self._legend
        main = column(*parts, _wrapping(run, code), styles={"flex": "1 1 0", "min-width": "480px"})
        document.title = "manifold-dyn explorer"
        document.add_root(row(self._controls.layout, main, margin=8, sizing_mode="stretch_width"))
        document.add_root(self._download)
        # Nothing is computed until a browser has connected, which only one from our own origin can.
        document.on_event(events.DocumentReady, lambda _: self._request(view))

    def _change(self, new_view: Callable[[], View], is_gesture: bool = False) -> None:
        try:
            view = new_view()
        except BadView as error:
            self._sweeps.cancel()
            self._show_error(str(error))
        else:
            if is_gesture:
                self._framed = view.x, view.y
            elif (view.x, view.y) != (self._view.x, self._view.y):
                self._whole = view.x, view.y
            self._request(view)

    def _zoom(self, event: events.RangesUpdate) -> None:
        def zoomed() -> View:
            view, count = self._view, self._controls.resolution()
            x, y = view.x.within(event.x0, event.x1, count), view.y.within(event.y0, event.y1, count)
            return replace(view, x=x, y=y)

        self._framed = None  # the ranges have moved, whether or not a view follows them
        if self._shown and _structure(self._shown[0]) == _structure(self._view):
            self._change(zoomed, is_gesture=True)

    def _request(self, view: View) -> None:
        """Compute a view and show it, in the place of whatever was asked for before."""
        self._view = view
        self._controls.show(view)
        self._status.text, self._error.text = "computing …", ""
        self._commands.text, self._python.text = view.as_commands(), view.as_python()
        self._sweeps.start(partial(self._compute, view))

    def _compute(self, view: View, later: Later, is_wanted: Callable[[], bool]) -> None:
        at_hand = filter(None, (self._stored, self._finished))
        known = [(view, grid) for earlier, grid in at_hand if _is_same_sweep(earlier, view) and view.variable in grid]
        levels = known[:1] or self._sweeper.refine(view, is_wanted)
        for level, grid in levels:
            panels = pictures.heatmap_panels(grid, level)
            later(partial(self._show, view, level, grid, panels))
            time.sleep(_SENDING_SECONDS)
            if is_wanted():  # the colour bar and the legend are slow to draw, so the cells do not wait for them
                later(partial(self._show_key, *pictures.heatmap_key(grid, level)))

    def _show(self, view: View, level: View, grid: xr.Dataset, panels: list[pictures.Panel]) -> None:
        if self._shown is None or _structure(self._shown[0]) != _structure(view):
            self._build_heatmaps(view)
        if self._framed != (view.x, view.y):
            self._framed = view.x, view.y
            for limits, axis in ((self._x_range, view.x), (self._y_range, view.y)):
                start, end = axis.limits
                limits.update(start=start, end=end)
        self._shown = level, grid
        is_final = level.cells >= view.thinned(MOST_VALUES).cells
        if is_final:
            self._finished = view, grid
        for source, (pixels, (left, right), (bottom, top)) in zip(self._images, panels, strict=True):
            source.data = {"image": [pixels], "x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
        size = f"{len(level.x.values)} × {len(level.y.values)} cells"
        self._status.text = size if is_final else f"{size}, refining …"
        self._controls.offer_variables(str(name) for name, x in grid.items() if x.dims == grid["status"].dims)

    def _show_key(self, bar: str, legend: str) -> None:
        self._bar.text, self._legend.text = bar, legend

    def _build_heatmaps(self, view: View) -> None:
        """Make a plot for each algorithm. Bokeh cannot change the scale of an axis that exists."""
        plots: list[LayoutDOM] = []
        self._images, self._framed, self._x_range, self._y_range = [], None, Range1d(), Range1d()
        for index, label in enumerate(view.algorithms):
            x_type, y_type = ("log" if axis.is_log else "linear" for axis in (view.x, view.y))
            plot = figure(x_axis_type=x_type, y_axis_type=y_type, tools="pan,wheel_zoom,box_zoom")
            plot.update(x_range=self._x_range, y_range=self._y_range, name=f"heatmap-{index}")
            plot.update(frame_width=PANEL_PIXELS, frame_height=PANEL_PIXELS, toolbar_location="above")
            plot.toolbar.update(logo=None, active_scroll=plot.select_one(WheelZoomTool))
            plot.title.text = PlainText(label)
            plot.xaxis.axis_label, plot.yaxis.axis_label = PlainText(view.x.name), PlainText(view.y.name)
            plot.grid.visible = False
            plot.update(lod_timeout=_GESTURE_MILLISECONDS, lod_interval=_GESTURE_MILLISECONDS)
            self._images.append(ColumnDataSource(dict.fromkeys(_IMAGE_COLUMNS, ()), name=f"image-{index}"))
            plot.image_rgba(image="image", x="x", y="y", dw="dw", dh="dh", source=self._images[-1])
            plot.on_event(events.MouseMove, partial(self._hover, index))
            plot.on_event(events.Tap, partial(self._click, index))
            plots.append(plot)
        plots[0].on_event(events.RangesUpdate, self._zoom)  # they share their ranges, so each reports every gesture
        self._heatmaps.elements = [*plots, self._bar]

    def _cell_at(self, panel: int, event: events.PointEvent) -> tuple[str, xr.Dataset] | None:
        """Return the label of a panel's algorithm, and the cell under the pointer if it is over any."""
        if self._shown is None or event.x is None or event.y is None or panel >= len(self._images):
            return None
        view, grid = self._shown
        box = {name: values[0] for name, values in self._images[panel].data.items()}
        if not (0 <= event.x - box["x"] <= box["dw"] and 0 <= event.y - box["y"] <= box["dh"]):
            return None
        cell = grid.sel({view.x.name: view.x.nearest(event.x), view.y.name: view.y.nearest(event.y)})
        return list(view.algorithms)[panel], cell.isel({"algorithm": panel}, missing_dims="ignore")

    def _hover(self, panel: int, event: events.PointEvent) -> None:
        if self._shown and (found := self._cell_at(panel, event)):
            self._cell.text = _described(self._shown[0], *found)

    def _click(self, panel: int, event: events.PointEvent) -> None:
        if not (self._shown and (found := self._cell_at(panel, event))):
            return
        view, (label, cell) = self._shown[0], found
        self._run_text.text, self._matrix.visible = "computing the run …", False

        def show(keywords: dict[str, Any], run: xr.Dataset, picture: str) -> None:
            self._run, self._trajectory.text = (keywords, run), picture
            end = run.isel({"step": -1, "time": -1}, missing_dims="ignore")
            self._run_text.text = _described(view, label, end.assign_coords(cell.coords))
            self._matrix.update(visible=True, disabled=not compute.has_affordable_matrix(run))

        def work(later: Later, _: object) -> None:
            keywords = compute.run_keywords(view, cell, label)
            run = compute.simulate(keywords)
            later(partial(show, keywords, run, pictures.trajectory(run)))

        self._runs.start(work)

    def _add_full_matrix(self) -> None:
        if self._run is None:
            return
        keywords, run = self._run
        self._matrix.disabled, self._run_text.text = True, "computing the full matrix …"

        def work(later: Later, _: object) -> None:
            full = compute.simulate(keywords, on_full_matrix=True)
            later(partial(self._trajectory.update, text=pictures.trajectory(run, full)))
            ends = f"{full['alignment'].values[-1]:.6g}, and the reduced run with {run['alignment'].values[-1]:.6g}"
            later(partial(self._run_text.update, text=f"The full matrix ends with alignment = {ends}."))

        self._runs.start(work)

    def _save(self, ending: str) -> None:
        """Hand the browser a file to download. The page never writes to the server's own folders."""
        if self._shown is None:
            return
        view, grid = self._shown
        name = "view" if self._finished and self._finished[1] is grid else "coarse-view"

        def work(later: Later, _: object) -> None:
            content = _result_file(grid) if ending == "nc" else pictures.heatmap_file(grid, view, ending)
            data = {"name": [f"{name}.{ending}"], "content": [np.frombuffer(content, np.uint8)]}
            later(partial(self._download.update, data=data))

        self._saves.start(work)

    def _show_error(self, message: str) -> None:
        self._error.text = message
        for text in (self._status, self._run_text):
            if text.text.endswith("…"):
                text.text = "stopped"


def _text(name: str, kind: type[Div | PreText] = Div) -> Div | PreText:
    """Return a widget that shows its text as it is, never as HTML or as mathematics."""
    options: dict[str, Any] = {"render_as_text": True} if kind is Div else {"stylesheets": [_CODE_STYLE]}
    return kind(name=name, disable_math=True, sizing_mode="stretch_width", min_height=18, **options)


def _wrapping(*children: LayoutDOM) -> Pane:
    """Return a row that goes on in a further line if the window is narrow. Bokeh's own would stretch the plots."""
    return Pane(elements=list(children), styles={"display": "flex", "flex-wrap": "wrap", "width": "100%"})


def _structure(view: View) -> tuple[object, ...]:
    """Return what decides the page's plots and their scales."""
    return list(view.algorithms), view.x.name, view.x.is_log, view.y.name, view.y.is_log


def _is_same_sweep(first: View, second: View) -> bool:
    """Return whether two views differ at most in their variable. Settings may hold arrays, so `is` compares them."""
    return (first.x, first.y) == (second.x, second.y) and (
        first.algorithms is second.algorithms and first.fixed is second.fixed
    )


def _described(view: View, label: str, cell: xr.Dataset) -> str:
    """Return the place and the values of one cell, in words."""
    names = dict.fromkeys([view.variable, "alignment", "loss", "a", "b", "c"])
    place = ", ".join(axis.describe(cell[axis.name].item()) for axis in (view.x, view.y))
    values = ", ".join(f"{name} = {cell[name].item():.6g}" for name in names if name in cell and not cell[name].ndim)
    flags = [words for name, words in _FLAGS.items() if name in cell and cell[name].item()]
    if cell["status"].item() == _PENDING:
        return f"{label} at {place}: not computed yet"
    return "; ".join([f"{label} at {place}: {values}", *flags])


def _result_file(grid: xr.Dataset) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        md.save(grid, Path(folder, "view.nc"))
        return Path(folder, "view.nc").read_bytes()
