"""`plot.best`: the best score of each cell, and the value of the searched axis that gives it.

The dimensions that `md.best` has left decide the form: a heatmap, curves, or a dot for each cell.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._config.spec import RunSpec
from .._errors import BadValue
from ._canvas import Canvas, Panels, PlotOptions, count_panels
from ._curves import arrange_curves, draw_curves
from ._data import Drawable, as_dataset, fixed_settings, is_period, numeric_dims, selections, subset, varying_sizes
from ._heatmap import draw_heatmap
from ._labels import AT_END_OF_AXIS, BEYOND_EDGE, caption, describe, join_nonempty, label_of, variable_label
from ._style import WARNING_COLOUR, ArtistKeywords, Cmap, Norm, log_scale_if_wide, palette_colour, set_scale, styled

_MAX_LINES = 5  # a second axis with more values makes a heatmap
# A cell gets a marker where the variable of this name is true.
_WARNING_MARKERS: dict[str, ArtistKeywords] = {
    "at_edge": {"marker": "o", "fillstyle": "none", "color": "0.5", "label": AT_END_OF_AXIS},
    "caution": {"marker": "x", "color": WARNING_COLOUR, "label": BEYOND_EDGE},
}


@styled
def best(
    result: Drawable,
    *,
    x: str | None = None,
    ax: Panels = None,
    cmap: Cmap = None,
    norm: Norm = None,
    xscale: str | None = None,
    yscale: str | None = None,
    title: str | bool = True,
    legend: bool = True,
) -> Figure:
    """Draw what `md.best` found: the best score in one panel, and the value that gives it in another.

    If two numeric axes have more than five values each, the score alone is drawn, as a heatmap. Without any numeric
    axis, each cell is a dot. A cell is marked if its best value lies at an end of the searched axis, or beyond GD's
    edge of stability.

    Args:
        result: A result of `md.best`, or one of its arrays.
        x: The horizontal axis. By default it is chosen as in `curves` or `heatmap`.
        ax: One matplotlib Axes for each panel, or a single one for the score alone. By default a new figure is made.
        cmap: A matplotlib colour map for the lines or the heatmap, or its name.
        norm: A matplotlib norm for that colour map, or the name of a scale such as "log".
        xscale: The scale of the horizontal axis, such as "linear", "log" or "symlog". By default it suits the values.
        yscale: The scale of the vertical axes, likewise.
        title: True lists the settings, False leaves the title out, and a text takes its place.
        legend: Whether to draw the legend.

    Returns:
        The matplotlib Figure, which is that of `ax` if you gave one.

    Raises:
        ValueError: If `result` is a Dataset that `md.best` did not return, or if no cell has a score.

    Example:
        >>> grid = md.sweep("gd", d=30, lam=[1, 10, 100], eta=[1e-3, 1e-2, 1e-1], steps=100)
        >>> figure = md.plot.best(md.best(grid, "loss"))
        >>> [panel.get_ylabel() for panel in figure.axes]
        ['population loss', 'learning rate η']
    """
    search: Mapping[str, Any] = {}  # the arguments of `md.best`, which an array does not record
    if isinstance(result, xr.Dataset):
        if "best" not in result.attrs:
            raise BadValue("plot.best draws what md.best returns, with its attributes, or one of its arrays")
        search = json.loads(result.attrs["best"])
    result, names = as_dataset(result, [search.get("variable", "")])
    score = result[names[0]]
    if score.isnull().all():
        raise BadValue(f"there is nothing to draw: no run has a value of {names[0]}")
    tick_labels: list[str] = []
    if search and count_panels(ax) != 1:
        names.append(search["over"])
        if result[search["over"]].dtype.kind != "f":
            result, tick_labels = _as_categories(result, search["over"])
    options = PlotOptions(ax, cmap, norm, xscale, yscale, title, legend)
    lengths = [score.sizes[dim] for dim in numeric_dims(score)]
    if sum(length > _MAX_LINES for length in lengths) >= 2:
        canvas = draw_heatmap(result, {names[0]: (cmap, norm)}, x, None, options)
    elif lengths:
        canvas = _draw_as_curves(result, names, x, options, tick_labels)
    else:
        canvas = _draw_as_dots(result, names, options, tick_labels)
    if search:
        canvas.title = join_nonempty("; ", _describe_search(search), canvas.title)
    return canvas.finish()


def _as_categories(result: xr.Dataset, name: str) -> tuple[xr.Dataset, list[str]]:
    """Replace a variable of text by indices into the values that occur in it, and return their labels too."""
    values = result[name].values
    categories = sorted(set(values.ravel()) - {""})  # a cell without a best value has an empty string
    indices = np.vectorize(lambda value: categories.index(value) if value else np.nan, [float])(values)
    spec = RunSpec.from_attrs(result.attrs)
    labels = [describe({name: spec.mark_label(category)}) for category in categories]
    return result.assign({name: (result[name].dims, indices)}), labels


def _describe_search(search: Mapping[str, Any]) -> str:
    medians = []
    if search["seeds"]:
        medians.append(f"{search['seeds']} seeds")
    if search["neighbours"]:
        medians.append(f"{2 * search['neighbours'] + 1} neighbouring values")
    text = f"At the best {label_of(search['over'])}"
    return f"{text}, by medians over {' and '.join(medians)}" if medians else text


def _draw_as_curves(
    result: xr.Dataset, names: Sequence[str], x: str | None, options: PlotOptions, tick_labels: Sequence[str]
) -> Canvas:
    """Draw each variable over a numeric axis. `tick_labels` name the values of the second, if it has categories."""
    canvas = draw_curves(result, names, x, options)
    score = result[names[0]]
    x, _ = arrange_curves(varying_sizes(score), numeric_dims(score), x)
    positions = result[x].broadcast_like(score).transpose(*score.dims).values.ravel()
    for panel, name in zip(canvas.panels, names, strict=True):
        _mark_warnings(canvas, panel, result, positions, result[name].values.ravel())
    if tick_labels:
        canvas.panels[1].set(yscale="linear", yticks=range(len(tick_labels)), yticklabels=tick_labels)
    elif not (options.yscale or is_period(result[names[-1]])):
        log_scale_if_wide(canvas.panels[-1], "y", result[names[-1]].values)
    return canvas


def _draw_as_dots(result: xr.Dataset, names: Sequence[str], options: PlotOptions, tick_labels: Sequence[str]) -> Canvas:
    """Draw each variable as a row with one dot for each cell. `tick_labels` are as in `_draw_as_curves`."""
    settings = fixed_settings(result)
    points = [point for _, point in selections(result, list(varying_sizes(result[names[0]])))]
    row_labels = [describe({**subset(settings, "algorithm"), **point}) for point in points]
    rows = np.arange(len(points))
    canvas = Canvas(options, len(names), len(names), (3.3, 0.3 * len(rows) + 1), sharey=True)
    for panel, name in zip(canvas.panels, names, strict=True):
        values = result[name].values.ravel()
        panel.plot(values, rows, "o", color=palette_colour(0), markersize=4)
        panel.locator_params("x", nbins=3, integer=is_period(result[name]))
        if options.xscale:
            set_scale(panel, "x", options.xscale)
        else:
            log_scale_if_wide(panel, "x", values)
        panel.set(xlabel=variable_label(result[name], settings.get("tail")), ylim=(len(rows) - 0.5, -0.5))
        panel.set_yticks(rows, row_labels)
        _mark_warnings(canvas, panel, result, values, rows)
    if tick_labels:
        canvas.panels[1].set(xscale="linear", xticks=range(len(tick_labels)), xticklabels=tick_labels)
    canvas.title = caption(settings)
    return canvas


def _mark_warnings(
    canvas: Canvas, panel: Axes, result: xr.Dataset, x: Real[np.ndarray, " cells"], y: Real[np.ndarray, " cells"]
) -> None:
    """Put the `_WARNING_MARKERS` on the cells that call for them. The cells are drawn at `x` and `y`."""
    for name, style in _WARNING_MARKERS.items():
        if name in result and (mask := result[name].values.ravel() == 1).any():
            canvas.add_to_legend(panel.plot(x[mask], y[mask], linestyle="", markersize=8, **style))
