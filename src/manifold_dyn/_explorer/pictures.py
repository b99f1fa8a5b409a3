"""Turns the figures of `md.plot` into images for the page, so that every colour, hatching and line means the same."""

import base64
import io
import math
import threading
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import UInt32
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import manifold_dyn as md

from .view import MOST_VALUES, View

PANEL_PIXELS = 384  # of one heatmap on the page, on each side
_DPI = 96
_BAR_INCHES = (1.05, 5.4)
_LEGEND_INCHES = (6.0, 1.0)

_drawing = threading.Lock()  # matplotlib's parser of tick labels is not thread-safe


class Panel(NamedTuple):
    """The cells of one algorithm as an image, and the rectangle of the two axes that it covers."""

    pixels: UInt32[np.ndarray, "y x"]  # RGBA, with the lowest row first
    x_limits: tuple[float, float]
    y_limits: tuple[float, float]


def heatmap_panels(grid: xr.Dataset, view: View) -> list[Panel]:
    """Return the panels of a view's heatmap, without their axes, which the page draws itself."""
    with _drawing:
        figure, panels = _drawn(grid, view, legend=False)
        figure.axes[-1].set_visible(False)  # the colour bar
        for index, panel in enumerate(panels):
            _place(panel, (index / len(panels), 0, 1 / len(panels), 1))
            panel.set_title("")
            panel.set_axis_off()
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    images = np.hsplit(np.asarray(canvas.buffer_rgba()).view(np.uint32)[::-1, :, 0], len(panels))
    return [Panel(image.copy(), x.get_xlim(), x.get_ylim()) for image, x in zip(images, panels, strict=True)]


def heatmap_key(grid: xr.Dataset, view: View) -> tuple[str, str]:
    """Return the colour bar and the legend of a view's heatmap, each as HTML."""
    with _drawing:
        figure, panels = _drawn(grid, view, legend=True)
        legend = next(filter(None, (panel.get_legend() for panel in panels)), None)
        for panel in panels:
            panel.set_visible(False)
        figure.set_size_inches(_BAR_INCHES)
        _place(figure.axes[-1], (0.02, 0.1, 0.15, 0.83))
        bar = _as_html(figure, "the colour bar")
        if legend is None:
            return bar, ""
        strip, labels = Figure(_LEGEND_INCHES), [text.get_text() for text in legend.texts]
        handles = list(filter(None, legend.legend_handles))
        strip.legend(handles, labels, loc="upper left", ncols=2, frameon=False, fontsize=9, handlelength=2.5)
        return bar, _as_html(strip, "the legend", bbox_inches="tight")


def trajectory(run: xr.Dataset, full_matrix: xr.Dataset | None = None) -> str:
    """Return the picture of a run as HTML. If the full matrix's is given, the run lies pale under it."""
    with _drawing:
        figure = md.plot.trajectory(run) if full_matrix is None else md.plot.trajectory(full_matrix, over=run)
        return _as_html(figure, "the trajectory of the chosen cell")


def heatmap_file(grid: xr.Dataset, view: View, ending: str) -> bytes:
    """Return the view's figure as a file of this kind."""
    with _drawing:
        file = io.BytesIO()
        md.plot.heatmap(grid, view.variable, **view.plot_options()).savefig(file, format=ending, dpi=200)
    return file.getvalue()


def _drawn(grid: xr.Dataset, view: View, legend: bool) -> tuple[Figure, list[Axes]]:
    count, inches = len(view.algorithms), PANEL_PIXELS / _DPI
    pixels_each = math.ceil(min(MOST_VALUES, max(len(view.x.values), len(view.y.values))) / PANEL_PIXELS)
    figure = Figure((count * inches, inches), _DPI * pixels_each)  # so that no cell is smaller than a pixel
    figure.set_layout_engine("none")
    panels = [figure.add_axes((index / count, 0, 1 / count, 1)) for index in range(count)]
    md.plot.heatmap(grid, view.variable, ax=panels, title=False, legend=legend, **view.plot_options())
    return figure, panels


def _place(panel: Axes, box: tuple[float, float, float, float]) -> None:
    """Put a panel at this left, bottom, width and height, whatever room `md.plot` has made around it."""
    panel.set(axes_locator=None, box_aspect=None, position=box)


def _as_html(figure: Figure, description: str, bbox_inches: str | None = None) -> str:
    """Return a figure as an image of over twice the screen's resolution."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=2 * _DPI, bbox_inches=bbox_inches)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<img alt="{description}" srcset="{source} 2.3x">'
