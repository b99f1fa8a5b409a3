"""`plot.trajectory`: one run over its steps or its time, with its stages and events.

Each run gets a column of three panels: the coefficients, the alignment and the loss. Whatever else it has observed
follows below. `_crosscheck` draws its coefficients with the same functions.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator
from matplotlib.typing import ColorType

from .._config.experiment import Point
from .._engines.view import BUILT_IN_OBSERVERS
from .._errors import BadValue
from ..algorithms._flow import Flow
from ..algorithms._named import BUILT_IN
from ._canvas import Canvas, Panels, PlotOptions, count_panels
from ._curves import draw_curves, draw_line, mark_divergence
from ._data import (
    Drawable,
    as_dataset,
    built_in_name,
    fixed_settings,
    observed_names,
    record_dim,
    require_room,
    seed_median,
    selections,
    subset,
    varying_sizes,
)
from ._envelope import draw_envelopes
from ._labels import describe, label_of, title_of, variable_label
from ._skipped_steps import draw_tail, fill_in, skipped_note
from ._style import (
    LOG_VARIABLES,
    ArtistKeywords,
    foreground,
    log_scale_if_wide,
    palette_colour,
    scale_for_records,
    scale_for_variable,
    set_scale,
    styled,
)

_Positions = Real[np.ndarray, " records"]  # on the horizontal axis

COORDINATES = ("a", "b", "c")
# This is the style of a result that lies under another.
PALE: ArtistKeywords = {"linewidth": 4.5, "alpha": 0.28, "solid_capstyle": "butt", "zorder": 1.8}
_MARKER_SIZES = {"a": 7.5, "b": 5, "c": 2.5, "mass": 3}  # for a lone record, at which a, b and c may be equal
_TOP_PANEL = (*COORDINATES, "mass")
_LOWER_PANELS = ("alignment", "loss")
_ROW_LABELS = {"a": "coefficients", "alignment": "alignment", "loss": "loss"}
_LABEL_WIDTH = 20  # characters along a lower panel
_MAX_COLUMNS = 6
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
    title: str | bool = True,
    legend: bool = True,
) -> Figure:
    """Draw a run in three panels: a, b, c and the mass; the alignment; and the loss.

    Each variable of `observe` gets a further panel. The stages are shaded, and SpecGF's events are marked. Seeds
    become a band around their median, and each value of the other axes gets a column.

    An oscillation that is too fast to follow becomes a band between its least and its greatest values. Since `every`
    can hide one, such a run is computed again if that takes about a second, and all its steps are drawn if they
    oscillate or diverge. If it cannot be, the axis says that steps are left out, and
    the range over any `tail` is drawn.

    Args:
        run: A result of `simulate`, or of `sweep` with `every` or several `times`. An array is drawn as by `curves`.
        over: A second result, which is drawn pale underneath, such as the other engine's. If one of the two is a
            flow, step k of the other lies at the time t = ηk.
        log_time: Whether the horizontal axis is logarithmic, which suits stages of very different lengths.
        ax: A row of matplotlib Axes for each panel, or for the first three, or for the first alone. By default a new
            figure is made.
        xscale: The scale of the horizontal axis, such as "linear", "log" or "symlog". It overrides `log_time`. By
            default it suits the steps or times.
        yscale: The scale of the first panel and of the loss. By default it is logarithmic.
        title: True lists the settings, False leaves the title out, and a text takes its place.
        legend: Whether to draw the legend.

    Returns:
        The matplotlib Figure, which is that of `ax` if you gave one.

    Raises:
        ValueError: If a result has no steps or times, if `over` has an axis that `run` does not match, or if there
            would be more than six columns.

    Example:
        >>> run = md.simulate("gd", d=30, lam=10, eta=1e-2, steps=100)
        >>> figure = md.plot.trajectory(run, log_time=True)
        >>> [panel.get_ylabel() for panel in figure.axes]
        ['coefficients', 'alignment', 'loss']
    """
    if log_time and not xscale:
        xscale = "log"
    options = PlotOptions(ax, None, None, xscale, yscale, title, legend)
    is_array = isinstance(run, xr.DataArray)
    if over is not None and (is_array or isinstance(over, xr.DataArray)):
        raise BadValue("over lays one whole result under another; to compare arrays, draw both on one ax")
    run, names = as_dataset(run, [*_TOP_PANEL, *_LOWER_PANELS])
    second = None if over is None else as_dataset(over, names)[0]
    dim = record_dim(run)
    if dim is None or (second is not None and record_dim(second) is None):
        raise BadValue("a trajectory needs values over step or time; use simulate, or sweep with every=n")
    if is_array:
        return draw_curves(run, names, dim, options).finish()
    run = run.sortby(dim)
    if second is not None:
        second = second.sortby(str(record_dim(second)))
    in_time = dim == "time" or (second is not None and record_dim(second) == "time")
    xlabel = "time t = ηk" if in_time and dim == "step" else label_of(dim)
    column_dims = [other for other in varying_sizes(run["a"]) if other not in (dim, "seed")]
    require_room(varying_sizes(run["a"]), column_dims, _MAX_COLUMNS, "columns")
    parts = selections(run, column_dims)
    lower = [*_LOWER_PANELS, *(name for name in observed_names(run) if set(run[name].dims) == set(run["a"].dims))]
    if count_panels(ax) in (len(parts), 3 * len(parts)):
        lower = lower[: count_panels(ax) // len(parts) - 1]
    rows = 1 + len(lower)

    inches = 3.6, 1.35 * (rows + 1) / rows
    canvas = Canvas(options, rows * len(parts), len(parts), inches, sharex=True, height_ratios=[2] + [1] * len(lower))
    earlier = {artist for panel in canvas.panels for artist in panel.get_children()}
    history, incomplete = fill_in(run, ["a", *lower])
    if incomplete:
        xlabel += _note(run, "" if "a" in incomplete else "of your own variables, ")
    if second is not None:
        second, second_incomplete = fill_in(second, ["a"])
        if second_incomplete and not ("a" in incomplete and skipped_note(second) == skipped_note(run)):
            xlabel += _note(second, "of the pale result, ")
    lines: dict[Axes, list[Line2D]] = {}
    pale_lines: dict[Axes, list[Line2D]] = {}
    for index, ((part, point), (part_history, _)) in enumerate(
        zip(parts, selections(history, column_dims), strict=True)
    ):
        column = dict(zip(("a", *lower), canvas.panels[index :: len(parts)], strict=True))
        top = column["a"]
        settings = fixed_settings(part)
        x, unit = _positions(part, in_time)
        history_x, _ = _positions(part_history, in_time)
        shown = [part, part_history]
        if second is not None:
            shown.append(_matching_part(second, point))
            pale_lines |= _draw_pale(column, shown[-1], settings, in_time)
        for name, panel in column.items():
            source = part_history if name in part_history else part
            lines[panel] = _draw_panel(panel, _positions(source, in_time)[0], source, name)
            if name in incomplete:
                draw_tail(panel, x, unit, part, name, _colour_of(name))
            _scale_panel(panel, shown, name, yscale)
            label = _ROW_LABELS.get(name) or variable_label(run[name], width=_LABEL_WIDTH)
            panel.set_ylabel(label if index == 0 else "")
            _scale_records(panel, history_x, xscale)
            if not in_time and panel.get_xscale() == "linear":
                panel.locator_params("x", integer=True)
        mark_divergence(top, dim, history_x, part_history, "a", foreground())
        is_finite = np.isfinite(seed_median(part_history["a"]).values.ravel())
        _shade_stages(list(column.values()), part, history_x[is_finite], unit)
        _mark_events(top, part)
        canvas.panel_titles[top] = describe(subset(settings, "algorithm", *point))
        column[lower[-1] if lower else "a"].set_xlabel(xlabel)
    artists = [artist for panel in canvas.panels for artist in (*panel.lines, *panel.patches)]
    canvas.add_to_legend(artist for artist in artists if artist not in earlier)
    for panel, drawn in lines.items():
        canvas.legend |= draw_envelopes(panel, pale_lines.get(panel, []))
        canvas.legend |= draw_envelopes(panel, drawn, widens_lines=True)
    shared = {name: value for name, value in fixed_settings(run).items() if name != "algorithm"}
    canvas.title = title_of(shared, omit=["steps"], seeds=run.sizes.get("seed", 0))
    return canvas.finish()


def _note(result: xr.Dataset, whose: str) -> str:
    """Return the line under the axis which says that some steps of a result are left out."""
    return f"\n({whose}{skipped_note(result)})"


def _scale_records(panel: Axes, x: _Positions, xscale: str | None) -> None:
    """Scale the horizontal axis as requested, or else as suits the positions of the records."""
    panel.margins(x=0.01)
    shown = x[x > 0] if xscale == "log" else x
    if not xscale:
        scale_for_records(panel, x, None)
    elif shown.size:
        set_scale(panel, "x", xscale)
        if shown.size > 1:
            panel.set_xlim(shown[0], shown[-1])


def draw_coefficients(
    panel: Axes, x: _Positions, run: xr.Dataset, names: Iterable[str], pale: bool = False
) -> list[Line2D]:
    """Draw those of a, b, c and the mass that are named, each in its usual colour. Pale lines have no band or label."""
    lines = []
    for name in names:
        style: ArtistKeywords = {"color": _colour_of(name), "markersize": _MARKER_SIZES[name]}
        if name == "mass" and not pale:
            style |= {"linestyle": "--", "linewidth": 1.0}
        values = seed_median(run[name]) if pale else run[name]
        lines.append(draw_line(panel, x, values, style | (PALE if pale else {"label": label_of(name)})))
    return lines


def scale_for_runs(
    panel: Axes, runs: Sequence[xr.Dataset], names: Sequence[str], yscale: str | None, decades: float = 14
) -> None:
    """Scale the vertical axis of a panel for several variables of several runs, as suits the first variable."""
    values = np.concatenate([run[name].values.ravel() for run in runs for name in names if name in run])
    scale_for_variable(panel, "y", xr.DataArray(values, name=names[0]), yscale, decades)


def _colour_of(name: str) -> ColorType:
    return palette_colour(COORDINATES.index(name)) if name in COORDINATES else foreground()


def _draw_panel(panel: Axes, x: _Positions, run: xr.Dataset, name: str) -> list[Line2D]:
    """Draw the panel of a variable, which for a is that of all coefficients. Return the lines that may get a band."""
    if name == "a":
        return draw_coefficients(panel, x, run, _TOP_PANEL)
    if name == "loss" and "sampled_loss" in run:
        style = {"color": palette_colour(4), "linewidth": 0.6, "label": "sampled loss"}
        draw_line(panel, x, run["sampled_loss"], style)
    return [draw_line(panel, x, run[name], {"color": foreground()})]


def _scale_panel(panel: Axes, runs: Sequence[xr.Dataset], name: str, yscale: str | None) -> None:
    """Scale the vertical axis of a variable's panel for its run, which comes first, and for any drawn with it."""
    if name == "a":
        decades = max(9, 4 + np.log10(fixed_settings(runs[0]).get("d", 1)))  # the coefficients start near 1/d
        scale_for_runs(panel, runs, _TOP_PANEL, yscale, decades)
    elif name == "loss":
        scale_for_runs(panel, runs, ("loss", "sampled_loss"), yscale)
    else:
        scale_for_runs(panel, runs, [name], yscale if name in LOG_VARIABLES else None)
        if name not in ("alignment", *BUILT_IN_OBSERVERS):
            log_scale_if_wide(panel, "y", runs[0][name].values)
    low, high = panel.get_ylim()
    if panel.get_yscale() == "log" and high < 100 * low:  # matplotlib would label more ticks than a short panel holds
        panel.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))


def _matching_part(over: xr.Dataset, point: Point) -> xr.Dataset:
    """Return the part of the second result that goes under the run at `point`.

    On an axis of algorithms, a recursion also matches its flow, and a flow its recursion.
    """
    recursions = {name: flow.limit_of.name for name, flow in BUILT_IN.items() if isinstance(flow, Flow)}
    flows = {recursion: flow for flow, recursion in recursions.items()}
    counterpart = (recursions | flows).get(built_in_name(point))
    for dim in varying_sizes(over["a"]):
        if dim not in ("step", "time", "seed"):
            matches = [value for value in (point.get(dim), counterpart) if value in over[dim].values]
            if not matches:
                raise BadValue(f"over has an axis {dim!r} that does not match the run's; select one value of it")
            over = over.sel({dim: matches[0]})
    return over


def _positions(result: xr.Dataset, in_time: bool) -> tuple[_Positions, float]:
    """Return where each record lies on an axis of time or of steps, and the length there of one step or time unit."""
    if "time" in result.dims:
        return result["time"].values, 1.0
    unit = fixed_settings(result).get("eta") if in_time else 1.0
    if unit is None:
        raise BadValue("a run without eta has no time t = ηk, so it cannot be laid over a flow")
    return result["step"].values * unit, unit


def _draw_pale(
    column: Mapping[str, Axes], second: xr.Dataset, run_settings: Point, in_time: bool
) -> dict[Axes, list[Line2D]]:
    """Draw the second result, name it in the legend by what sets it apart from the run, and return its lines."""
    x, _ = _positions(second, in_time)
    lines = {column["a"]: draw_coefficients(column["a"], x, second, _TOP_PANEL, pale=True)}
    for name, panel in column.items():
        if name != "a" and name in second:
            lines[panel] = [draw_line(panel, x, seed_median(second[name]), {"color": foreground()} | PALE)]
    settings = fixed_settings(second)
    differing = [name for name in ("algorithm", "engine") if settings.get(name) not in (None, run_settings.get(name))]
    label = describe(subset(settings, differing[0])) if differing else "the second result"
    column["a"].plot([], [], color=foreground(), label=label, **PALE)
    return lines


def _shade_stages(column: Sequence[Axes], run: xr.Dataset, x: _Positions, unit: float) -> None:
    """Shade Stage I, up to t1, and Stage II, up to t2. A stage that never ends is shaded as far as the run goes.

    `x` has the positions of the run's finite records.
    """
    if "t1" not in run or not x.size:
        return
    t1, t2 = (seed_median(run[name]).item() * unit for name in ("t1", "t2"))
    stages = [
        ("Stage I", x[0], np.fmin(t1, x[-1]), palette_colour(4)),
        ("Stage II", max(t1, x[0]), np.fmin(t2, x[-1]), palette_colour(5)),
    ]
    for label, start, stop, colour in stages:
        if stop > start:
            for panel in column:
                panel.axvspan(start, stop, color=colour, alpha=0.17, linewidth=0, zorder=0, label=label)


def _mark_events(panel: Axes, run: xr.Dataset) -> None:
    """Mark SpecGF's events along the top edge, in a row for each coordinate.

    They cannot sit on the curves, since a root that comes to rest at 0 has left the log axis.
    """
    if "event_time" not in run or run["event_time"].dims != ("event",):
        return
    low, high = panel.get_ylim()
    headroom = 0.16
    if panel.get_yscale() == "log":
        panel.set_ylim(low, high * (high / low) ** headroom)
    else:
        panel.set_ylim(low, high + headroom * (high - low))
    events = zip(*(run[f"event_{name}"].values for name in ("time", "coordinate", "regime")), strict=True)
    for time, coordinate, regime in events:
        if not run["time"][0] <= time <= run["time"][-1]:
            continue
        colour = _colour_of(coordinate)
        marker = _REGIME_MARKERS[regime]
        height = 0.97 - 0.04 * COORDINATES.index(coordinate)
        panel.axvline(time, color=colour, linewidth=0.4, alpha=0.6)
        panel.plot(time, height, marker, color=colour, markersize=4, transform=panel.get_xaxis_transform())
        panel.plot([], [], marker, color="0.5", markersize=4, label=f"starts {regime}")
