"""The best score, and the value of the axis that gives it."""

import json
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._errors import BadValue
from .._status import as_label
from ._cells import BEYOND, drawable, fill_cells
from ._curves import arrange, curves
from ._heatmap import arrange as arrange_panels
from ._heatmap import heatmap, panels_of
from ._series import combinations, long_sizes, numeric_dims, require, settings_at, shared_legend
from ._style import COLOURS, caption, describe, label_of, panel_grid, spread_scale, styled, variable_label

_MOST_LINES = 5  # for the values of a second axis; more make a heatmap
_AT_EDGE = "the best is at an end of the axis"
_MARKS: dict[str, Any] = {
    "at_edge": {"marker": "o", "fillstyle": "none", "color": "0.25", "label": _AT_EDGE},
    "caution": {"marker": "x", "color": "#B2182B", "label": BEYOND},
}
_DOTTED: Any = {"facecolor": "none", "edgecolor": "0.6", "hatch": "oo", "linewidth": 0}


@styled()
def best(result: xr.Dataset, *, x: str | None = None) -> Figure:
    """What `md.best` found: the score and the best value over the axis `x`, or the score over two long axes.

    Cells whose best lies at an end of its axis, or beyond GD's edge, are marked.
    """
    require(result, [])
    if "best" not in result.attrs:
        raise BadValue("plot.best draws what md.best returns, with its attributes")
    method = json.loads(result.attrs["best"])
    variable, over = method["variable"], method["over"]
    if result[variable].isnull().all():
        raise BadValue(f"there is nothing to draw: no run has a value of {variable}")
    names, winners = [variable, over], []
    if result[over].dtype.kind != "f":  # drawn by its place among those that win somewhere
        winners = sorted(set(result[over].values.ravel()) - {""})
        places = np.vectorize(lambda label: winners.index(label) if label else np.nan, [float])(result[over].values)
        result = result.assign({over: (result[over].dims, places)})
    sizes = long_sizes(result[variable])
    lengths = sorted(sizes[dim] for dim in numeric_dims(sizes))
    ticks = range(len(winners)), [describe({over: as_label(x, result.attrs)}) for x in winners]
    if not lengths:
        figure = _side_by_side(result, names)
        if winners:
            figure.axes[1].set(xscale="linear", xticks=ticks[0], xticklabels=ticks[1])
    elif len(lengths) > 1 and lengths[-2] > _MOST_LINES:
        figure = _as_heatmap(result, variable, x)
    else:
        figure = _as_curves(result, names, x)
        if winners:
            figure.axes[1].set(yscale="linear", yticks=ticks[0], yticklabels=ticks[1])
    medians = [f"{method['seeds']} seeds"] * bool(method["seeds"])
    medians += [f"{2 * method['neighbours'] + 1} neighbouring values"] * bool(method["neighbours"])
    how = f"At the best {label_of(over)}" + f", by medians over {' and '.join(medians)}" * bool(medians)
    figure.suptitle("; ".join(filter(None, [how, figure.get_suptitle().replace("\n", " ")])))
    return figure


def _mark(panel: Axes, result: xr.Dataset, x: Real[np.ndarray, " cells"], y: Real[np.ndarray, " cells"]) -> None:
    for name, style in _MARKS.items():
        if name in result and (flags := result[name].values.ravel()).any():
            panel.plot(x[flags], y[flags], linestyle="", markersize=8, **style)


def _as_curves(result: xr.Dataset, names: list[str], x: str | None) -> Figure:
    figure = curves(result, names, x=x)
    x = arrange(long_sizes(result[names[0]]), x)[0]
    for panel, name in zip(figure.axes, names, strict=True):
        across = result[x].broadcast_like(result[name]).transpose(*result[name].dims)
        _mark(panel, result, across.values.ravel(), result[name].values.ravel())
    spread_scale(figure.axes[-1], result[names[-1]].values)
    figure.legends.clear()
    shared_legend(figure, columns=3)
    return figure


def _as_heatmap(result: xr.Dataset, variable: str, x: str | None) -> Figure:
    figure = heatmap(result, variable, x=x)
    x, y, others, _ = arrange_panels(long_sizes(result[variable]), x, None)
    flags = drawable(result, "at_edge", x, y)
    for panel, point in zip(figure.axes, panels_of(flags, others), strict=False):
        if (part := flags.sel(point))["at_edge"].any():
            fill_cells(panel, part, x, y, part["at_edge"].squeeze(drop=True).transpose(y, x).values, **_DOTTED)
    if result["at_edge"].any():
        entries = {
            text.get_text(): x for old in figure.legends for text, x in zip(old.texts, old.legend_handles, strict=True)
        }
        entries[_AT_EDGE] = Patch(**_DOTTED)
        figure.legends.clear()
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=2)
    return figure


def _side_by_side(result: xr.Dataset, names: list[str]) -> Figure:
    points = combinations(result, list(long_sizes(result[names[0]])))
    figure, axes = panel_grid(1, len(names), 3.3, 0.3 * len(points) + 1, sharey=True)
    rows = np.arange(len(points))
    for panel, name in zip(axes.flat, names, strict=True):
        values = result[name].values.ravel()
        panel.plot(values, rows, "o", color=COLOURS[0], markersize=4)
        _mark(panel, result, values, rows)
        panel.locator_params("x", nbins=3)
        spread_scale(panel, values, "x")
        panel.set(xlabel=variable_label(result[name]), ylim=(len(points) - 0.5, -0.5))
    settings = settings_at(result)
    alone = {"algorithm": settings["algorithm"]} if "algorithm" in settings else {}
    axes[0, 0].set_yticks(rows, [describe(alone | point) for point in points])
    figure.suptitle(caption(settings))
    shared_legend(figure)
    return figure
