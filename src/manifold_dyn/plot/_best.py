"""The best score, and the value of the axis that gives it."""

import json
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import BadValue
from .._status import as_label
from ._canvas import Canvas, Look, Panels, is_one
from ._cells import BEYOND
from ._curves import arrange, draw_curves
from ._heatmap import AT_EDGE, draw_heatmap
from ._rates import KAPPA
from ._scales import set_scale, spread_scale
from ._series import Drawable, as_dataset, combinations, long_sizes, numeric_dims, settings_at
from ._style import WARNING, Colours, Norm, colour, styled
from ._words import caption, describe, label_of, variable_label

_MOST_LINES = 5  # for the values of a second axis; more make a heatmap
_MARKS: dict[str, Any] = {
    "at_edge": {"marker": "o", "fillstyle": "none", "color": "0.5", "label": AT_EDGE},
    "caution": {"marker": "x", "color": WARNING, "label": BEYOND},
}


@styled
def best(
    result: Drawable,
    *,
    x: str | None = None,
    ax: Panels = None,
    cmap: Colours = None,
    norm: Norm = None,
    xscale: str | None = None,
    yscale: str | None = None,
) -> Figure:
    """What `md.best` found: the score and the best value over the axis `x`, or the score over two long axes.

    Cells whose best lies at an end of its axis, or beyond GD's edge, are marked.

    Args:
        ax: one Axes for each panel, or a single one for the score alone.
    """
    if isinstance(result, xr.Dataset) and "best" not in result.attrs:
        raise BadValue("plot.best draws what md.best returns, with its attributes, or one of its arrays")
    method = json.loads(result.attrs["best"]) if isinstance(result, xr.Dataset) else {}
    result, names = as_dataset(result, [method.get("variable", "")])
    if (score := result[names[0]]).isnull().all():
        raise BadValue(f"there is nothing to draw: no run has a value of {names[0]}")
    look, ticks = Look(ax, cmap, norm, xscale, yscale), []
    if (over := method.get("over")) and not is_one(ax):
        names.append(over)
        if result[over].dtype.kind != "f":  # drawn by its place among those that win somewhere
            winners = sorted(set(result[over].values.ravel()) - {""})
            places = np.vectorize(lambda label: winners.index(label) if label else np.nan, [float])(result[over].values)
            ticks = [describe({over: as_label(label, result.attrs)}) for label in winners]
            result = result.assign({over: (result[over].dims, places)})
    lengths = sorted(score.sizes[dim] for dim in numeric_dims(score))
    if len(lengths) > 1 and lengths[-2] > _MOST_LINES:
        canvas = draw_heatmap(result, names[0], x, None, KAPPA, look)
    elif lengths:
        canvas = draw_curves(result, names, x, look)
        across = result[arrange(long_sizes(score), numeric_dims(score), x)[0]].broadcast_like(score)
        for panel, name in zip(canvas.panels, names, strict=True):
            _mark(canvas, panel, result, across.transpose(*score.dims).values.ravel(), result[name].values.ravel())
        if ticks:
            canvas.panels[1].set(yscale="linear", yticks=range(len(ticks)), yticklabels=ticks)
        elif not yscale:
            spread_scale(canvas.panels[-1], "y", result[names[-1]].values)
    else:
        canvas = _side_by_side(result, names, ax, xscale)
        if ticks:
            canvas.panels[1].set(xscale="linear", xticks=range(len(ticks)), xticklabels=ticks)
    canvas.title = "; ".join(filter(None, [_how(method), canvas.title]))
    return canvas.finish()


def _how(method: dict[str, Any]) -> str:
    if not method:
        return ""
    medians = [f"{method['seeds']} seeds"] * bool(method["seeds"])
    medians += [f"{2 * method['neighbours'] + 1} neighbouring values"] * bool(method["neighbours"])
    return f"At the best {label_of(method['over'])}" + f", by medians over {' and '.join(medians)}" * bool(medians)


def _mark(
    canvas: Canvas, panel: Axes, result: xr.Dataset, x: Real[np.ndarray, " cells"], y: Real[np.ndarray, " cells"]
) -> None:
    for name, style in _MARKS.items():
        if name in result and (flags := result[name].values.ravel() == 1).any():
            canvas.note(panel.plot(x[flags], y[flags], linestyle="", markersize=8, **style))


def _side_by_side(result: xr.Dataset, names: list[str], ax: Panels, xscale: str | None) -> Canvas:
    points = [point for _, point in combinations(result, list(long_sizes(result[names[0]])))]
    canvas, rows = Canvas(ax, len(names), len(names), (3.3, 0.3 * len(points) + 1), sharey=True), np.arange(len(points))
    settings = settings_at(result)
    alone = {"algorithm": settings["algorithm"]} if "algorithm" in settings else {}
    for panel, name in zip(canvas.panels, names, strict=True):
        values = result[name].values.ravel()
        panel.plot(values, rows, "o", color=colour(0), markersize=4)
        panel.locator_params("x", nbins=3)
        if xscale:
            set_scale(panel, "x", xscale)
        else:
            spread_scale(panel, "x", values)
        panel.set(xlabel=variable_label(result[name]), ylim=(len(points) - 0.5, -0.5))
        panel.set_yticks(rows, [describe(alone | point) for point in points])
        _mark(canvas, panel, result, values, rows)
    canvas.title = caption(settings)
    return canvas
