"""One run over time, with its stages."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import BadValue
from ..algorithms._flow import Flow
from ..algorithms._named import BUILT_IN
from ._canvas import Canvas, Look, Panels
from ._curves import draw_curves
from ._lines import draw_line, mark_divergence
from ._scales import scale_values, set_scale
from ._series import (
    Drawable,
    as_dataset,
    built_in_name,
    combinations,
    long_sizes,
    over_seeds,
    record_dim,
    require_room,
    settings_at,
)
from ._style import colour, ink, styled
from ._words import describe, label_of, title_of

Clock = Real[np.ndarray, " records"]

PALE: dict[str, Any] = {"linewidth": 4.5, "alpha": 0.28, "solid_capstyle": "butt"}
_COEFFICIENTS = ("a", "b", "c", "mass")
_BELOW = ("alignment", "loss")
_REGIME_MARKERS = {"rising": "^", "falling": "v", "sliding": "o", "resting": "s"}


@styled
def trajectory(
    run: Drawable,
    *,
    over: Drawable | None = None,
    log_time: bool = False,
    ax: Panels = None,
    xscale: str | None = None,
    yscale: str | None = None,
) -> Figure:
    """a, b, c and the mass, then the alignment and the loss, with the stages shaded and SpecGF's events marked.

    Args:
        run: from `simulate`, or from `sweep` with `every` or several `times`. Seeds become bands
            around their median, and each value of the other axes a column. An array is drawn as by `curves`.
        over: a second result, drawn pale underneath: the other engine, or the flow of a recursion,
            which then lies at t = ηk.
        log_time: a logarithmic horizontal axis, for stages of very different lengths.
        ax: three rows of Axes, or one for the coefficients alone.
        yscale: of the coefficients and the loss.
    """
    xscale, names = xscale or ("log" if log_time else None), [*_COEFFICIENTS, *_BELOW]
    if over is not None and xr.DataArray in (type(run), type(over)):
        raise BadValue("over lays one whole result under another; to compare arrays, draw both on one ax")
    (run, drawn), under = as_dataset(run, names), None if over is None else as_dataset(over, names)[0]
    if (dim := record_dim(run)) is None or under is not None and record_dim(under) is None:
        raise BadValue("a trajectory needs values over step or time; use simulate, or sweep with every=n")
    if drawn != names:
        return draw_curves(run, drawn, dim, Look(ax, None, None, xscale, yscale)).finish()
    in_time = "time" in (dim, None if under is None else record_dim(under))
    across = [other for other in long_sizes(run["a"]) if other not in (dim, "seed")]
    require_room(long_sizes(run["a"]), across, 6, "columns")
    parts = combinations(run, across)
    rows = 1 if ax is not None and np.size(np.array(ax, object)) == len(parts) else 3
    canvas = Canvas(ax, rows * len(parts), len(parts), (3.6, 1.8), sharex=True, height_ratios=(2, 1, 1))
    before = {artist for panel in canvas.panels for artist in panel.get_children()}
    for index, (part, point) in enumerate(parts):
        column, settings = canvas.panels[index :: len(parts)], settings_at(part)
        x, unit = _clock(part, in_time)
        shown = [part] if under is None else [part, _matching(under, point)]
        for other in shown[1:]:
            _draw_underlay(column, other, settings, in_time)
        _draw_run(column, x, shown, yscale)
        mark_divergence(column[0], dim, x, part, "a", ink())
        _shade_stages(column, part, x, unit)
        _mark_events(column[0], part)
        canvas.headings[column[0]] = describe(
            {name: settings[name] for name in ("algorithm", *point) if name in settings}
        )
        column[-1].set_xlabel("time t = ηk" if in_time and dim == "step" else label_of("time" if in_time else "step"))
        for panel, label in zip(column, ("coefficients", *_BELOW), strict=False):
            panel.set_ylabel(label if index == 0 else "")
            panel.margins(x=0.01)
            if xscale and (xscale != "log" or np.any(x > 0)):
                set_scale(panel, "x", xscale)
                panel.set_xlim(x[x > 0][0] if xscale == "log" else x[0], x[-1])
    canvas.note(x for panel in canvas.panels for x in (*panel.lines, *panel.patches) if x not in before)
    shared = {name: value for name, value in settings_at(run).items() if name != "algorithm"}
    canvas.title = title_of(shared, "steps", seeds=run.sizes.get("seed", 0))
    return canvas.finish()


def draw_coefficients(panel: Axes, x: Clock, run: xr.Dataset, names: Iterable[str], pale: bool = False) -> None:
    for name in names:
        own: dict[str, Any] = {"linestyle": "--", "linewidth": 1.0} if name == "mass" else {}
        style = PALE if pale else own | {"label": label_of(name)}
        draw_line(panel, x, over_seeds(run[name], 0.5) if pale else run[name], color=_colour_of(name), **style)


def scale_coefficients(
    panel: Axes, runs: Sequence[xr.Dataset], names: Sequence[str], yscale: str | None, decades: float = 14
) -> None:
    """For all these variables of all these runs."""
    values = np.concatenate([run[name].values.ravel() for run in runs for name in names if name in run])
    scale_values(panel, "y", xr.DataArray(values, name=names[0]), yscale, decades)


def _colour_of(name: str) -> Any:
    return ink() if name == "mass" else colour("abc".index(name))


def _draw_run(column: Sequence[Axes], x: Clock, shown: Sequence[xr.Dataset], yscale: str | None) -> None:
    """The first of those that are shown."""
    run, decades = shown[0], max(9, 4 + np.log10(settings_at(shown[0]).get("d", 1)))
    draw_coefficients(column[0], x, run, _COEFFICIENTS)
    scale_coefficients(column[0], shown, _COEFFICIENTS, yscale, decades)
    if len(column) == 1:
        return
    if "sampled_loss" in run:
        draw_line(column[2], x, run["sampled_loss"], color=colour(4), linewidth=0.6, label="sampled loss")
    for panel, name in zip(column[1:], _BELOW, strict=True):
        draw_line(panel, x, run[name], color=ink())
    scale_values(column[1], "y", run["alignment"], None)
    scale_coefficients(column[2], shown, ("loss", "sampled_loss"), yscale)


def _matching(over: xr.Dataset, point: dict[str, Any]) -> xr.Dataset:
    limits = {name: flow.limit_of.name for name, flow in BUILT_IN.items() if isinstance(flow, Flow)}
    twin = (limits | {recursion: flow for flow, recursion in limits.items()}).get(built_in_name(point))
    for dim in long_sizes(over["a"]):
        if dim not in ("step", "time", "seed"):
            found = [value for value in (point.get(dim), twin) if value in over[dim].values]
            if not found:
                raise BadValue(f"over has an axis {dim!r} that does not match the run's; select one value of it")
            over = over.sel({dim: found[0]})
    return over


def _clock(result: xr.Dataset, in_time: bool) -> tuple[Clock, float]:
    """The horizontal positions, and what one unit of the result's own clock is worth there."""
    if "time" in result.dims:
        return result["time"].values, 1.0
    unit = settings_at(result).get("eta") if in_time else 1.0
    if unit is None:
        raise BadValue("a run without eta has no time t = ηk, so it cannot be laid over a flow")
    return result["step"].values * unit, unit


def _draw_underlay(column: Sequence[Axes], over: xr.Dataset, run_settings: dict[str, Any], in_time: bool) -> None:
    x, settings = _clock(over, in_time)[0], settings_at(over)
    draw_coefficients(column[0], x, over, _COEFFICIENTS, pale=True)
    for panel, name in zip(column[1:], _BELOW, strict=False):
        draw_line(panel, x, over_seeds(over[name], 0.5), color=ink(), **PALE)
    differing = [name for name in ("algorithm", "engine") if settings.get(name) not in (None, run_settings.get(name))]
    label = describe({differing[0]: settings[differing[0]]}) if differing else "the second result"
    column[0].plot([], [], color=ink(), label=label, **PALE)


def _shade_stages(column: Sequence[Axes], part: xr.Dataset, x: Clock, unit: float) -> None:
    if "t1" not in part:
        return
    t1, t2 = (over_seeds(part[name], 0.5).item() * unit for name in ("t1", "t2"))
    alive = x[np.isfinite(over_seeds(part["a"], 0.5).values.ravel())]
    end = alive[-1] if alive.size else x[0]
    spans = [("Stage I", x[0], np.fmin(t1, end), colour(4)), ("Stage II", t1, np.fmin(t2, end), colour(5))]
    for label, start, stop, shade in spans:
        if stop > max(start, x[0]):
            for panel in column:
                panel.axvspan(max(start, x[0]), stop, color=shade, alpha=0.17, linewidth=0, zorder=0, label=label)


def _mark_events(panel: Axes, part: xr.Dataset) -> None:
    """On the top edge, in a row for each coordinate, since a root that comes to rest has left the log axis."""
    if "event_time" not in part or part["event_time"].dims != ("event",):
        return
    events = zip(*(part[f"event_{name}"].values for name in ("time", "coordinate", "regime")), strict=True)
    low, high = panel.get_ylim()
    panel.set_ylim(low, high * (high / low) ** 0.16 if panel.get_yscale() == "log" else high + 0.16 * (high - low))
    for time, name, regime in (event for event in events if part["time"][0] <= event[0] <= part["time"][-1]):
        shade, marker = _colour_of(name), _REGIME_MARKERS[regime]
        panel.axvline(time, color=shade, linewidth=0.4, alpha=0.6)
        height = 0.97 - 0.04 * "abc".index(name)
        panel.plot(time, height, marker, color=shade, markersize=4, transform=panel.get_xaxis_transform())
        panel.plot([], [], marker, color="0.5", markersize=4, label=f"starts {regime}")
