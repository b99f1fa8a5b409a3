"""The plots with a line for each run: `plot.curves`, over one axis, and `plot.phase`, of one variable against another.

Both choose colours and dashes with `_LineStyles`. The other plots use `draw_curves`, `draw_line` and
`mark_divergence` for their own lines.
"""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from .._config.experiment import Point
from .._errors import BadType, BadValue
from .._status import PERIOD, Status, last_record
from ._canvas import Canvas, Panels, PlotOptions, count_panels, is_in_view
from ._data import (
    RECORD_DIMS,
    Drawable,
    as_dataset,
    built_in_name,
    fixed_settings,
    is_period,
    numeric_dims,
    record_dim,
    require_room,
    seed_median,
    seed_range,
    selections,
    status_of,
    subset,
    variable_names,
    varying_sizes,
)
from ._envelope import draw_envelopes
from ._labels import describe, label_of, title_of, variable_label
from ._period import NO_PERIOD
from ._skipped_steps import axis_label
from ._style import (
    DASHES,
    ArtistKeywords,
    Cmap,
    Norm,
    algorithm_colour,
    colour_scale,
    foreground,
    palette,
    scale_for_records,
    scale_for_setting,
    scale_for_variable,
    styled,
)
from ._thinning import MAX_POINTS, points_to_draw, thinned

_DEFAULT_VARIABLES = ("loss", "alignment")
_MAX_LINES = 20
_MAX_MARKERS = 40  # a line with more points has no markers

_LAST_FINITE = "last before it diverged"
# A run's path in a phase portrait has these markers at its ends, by their labels in the legend.
_END_MARKERS: dict[str, ArtistKeywords] = {
    "start": {"marker": "o", "fillstyle": "none"},
    "end": {"marker": "o"},
    _LAST_FINITE: {"marker": "X"},
}


@styled
def curves(
    result: Drawable,
    variables: str | Sequence[str] = _DEFAULT_VARIABLES,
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
    """Draw each variable over one axis in a panel of its own, with a line for each value of the other axes.

    Seeds become a band around their median. With several other axes, the dashes follow one and the colours the
    rest. A cross on the top edge marks where a run diverged, and a ring where it has no `period`. Over steps or time,
    an oscillation that is too fast to follow becomes a band. The axis says so if steps are left out.

    Args:
        result: A result of `simulate` or `sweep`, or one of its arrays.
        variables: The name of a variable, or several names. They are ignored if `result` is an array.
        x: The horizontal axis. By default it is the step or the time if every variable has a history, and else the
            longest numeric axis.
        ax: One matplotlib Axes for each variable. On a single one, the default variable is the loss alone. By default
            a new figure is made.
        cmap: A matplotlib colour map for the lines, or its name.
        norm: A matplotlib norm, or the name of a scale such as "log". It places the lines on the colour map by the
            values of their axis, where they are otherwise spread evenly.
        xscale: The scale of the horizontal axis, such as "linear", "log" or "symlog". By default it suits the values.
        yscale: The scale of the vertical axes, likewise.
        title: True lists the settings, False leaves the title out, and a text takes its place.
        legend: Whether to draw the legend.

    Returns:
        The matplotlib Figure, which is that of `ax` if you gave one.

    Raises:
        ValueError: If a variable is missing or does not vary over `x`, or if there would be more than 20 lines.

    Example:
        >>> runs = md.sweep("gd", d=30, lam=10, eta=[1e-3, 1e-2], steps=100, every=10)
        >>> figure = md.plot.curves(runs, ["a", "b"])
        >>> [panel.get_ylabel() for panel in figure.axes]
        ['signal a', 'spike b']
    """
    names = variable_names(variables) if isinstance(result, xr.Dataset) else []
    if variables is _DEFAULT_VARIABLES and count_panels(ax) == 1:
        names = names[:1]
    result, names = as_dataset(result, names)
    return draw_curves(result, names, x, PlotOptions(ax, cmap, norm, xscale, yscale, title, legend)).finish()


def draw_curves(result: xr.Dataset, names: Sequence[str], x: str | None, options: PlotOptions) -> Canvas:
    """Draw the panels of `curves`, and return the canvas before it is finished."""
    if x is None and not all(record_dim(result[name]) for name in names):  # some have only one value for a run
        final = next(name for name in names if not record_dim(result[name]))
        if (record := record_dim(result)) and not numeric_dims(result[final]):
            raise BadValue(
                f"the variable {final!r} has one value for the whole run, so it does not vary over {record!r}"
            )
        result = last_record(result)
    x, line_dims = arrange_curves(varying_sizes(result[names[0]]), numeric_dims(result[names[0]]), x)
    result = result.isel({dim: -1 for dim in RECORD_DIMS if dim in result.dims and dim != x})
    if x not in RECORD_DIMS:  # `draw_line` thins a history, by the extremes of each line
        result = thinned(result, x, MAX_POINTS)
    result = result.sortby(x)
    for name in names:
        if x not in result[name].dims:
            raise BadValue(f"the variable {name!r} does not vary over {x!r}")
        if extra := [dim for dim in varying_sizes(result[name]) if dim not in (x, "seed", *line_dims)]:
            raise BadValue(f"the variable {name!r} also varies over {extra[0]!r}; draw it by itself, or name it first")

    canvas = Canvas(options, len(names), len(names), (3.3, 2.6), sharex=True)
    styles = _LineStyles(result, line_dims, options.cmap, options.norm, list(canvas.panels[0].lines))
    parts = selections(result, line_dims)
    positions = result[x].values
    pools_seeds = x != "seed"
    drawn: list[tuple[Point, Line2D]] = []
    crosses: list[Line2D] = []
    histories: dict[Axes, list[Line2D]] = {}
    settings = fixed_settings(result)
    for panel, name in zip(canvas.panels, names, strict=True):
        style: ArtistKeywords = {"marker": "o", "markersize": 3} if len(positions) <= _MAX_MARKERS else {}
        if name == "sampled_loss" and x == "step":
            style["linewidth"] = 0.7
        if is_period(result[name]):  # there is no period between 1 and 2
            style = {"marker": "o", "markersize": 3, "drawstyle": "steps-mid"}
        lines = [
            draw_line(panel, positions, part[name], styles.at(point) | style, pools_seeds) for part, point in parts
        ]
        if x not in RECORD_DIMS:
            scale_for_setting(panel, "x", positions, options.xscale)
        else:
            scale_for_records(panel, positions, options.xscale)
        if x in RECORD_DIMS and name != "sampled_loss":
            histories[panel] = lines
        scale_for_variable(panel, "y", result[name], options.yscale)
        for line, (part, point) in zip(lines, parts, strict=True):
            markers = mark_divergence(panel, x, positions, part, name, line.get_color())
            if is_period(result[name]):
                markers += _mark_no_period(panel, x, positions, part, line)
            drawn += [(point, artist) for artist in (line, *markers)]
            crosses += markers
        panel.set(
            xlabel=_shared_label(panel, axis_label(result, x)),
            ylabel=variable_label(result[name], settings.get("tail")),
        )
    canvas.legend |= styles.legend_entries(drawn)
    canvas.add_to_legend(crosses)
    for panel, lines in histories.items():
        canvas.legend |= draw_envelopes(panel, lines)
    seeds = result[names[0]].sizes.get("seed", 0) if pools_seeds else 0
    canvas.title = title_of(settings, omit=["steps"] if x == "step" else [], seeds=seeds)
    return canvas


def _shared_label(panel: Axes, label: str) -> str:
    """Return a label for the horizontal axis whose note on skipped steps is true of the panel's earlier lines too."""
    steps, earlier = label_of("step"), panel.get_xlabel()
    if earlier != label and earlier.partition("\n")[0] == label.partition("\n")[0] == steps:
        return f"{steps}\n(some lines leave out steps)"
    return label


def arrange_curves(sizes: Mapping[str, int], numeric: Sequence[str], x: str | None) -> tuple[str, list[str]]:
    """Return the horizontal dimension, and the dimensions whose values each get a line; or refuse these sizes."""
    if x is None and numeric:
        x = max(numeric, key=lambda dim: (dim in RECORD_DIMS, dim != "seed", sizes[dim]))
    if x is None:
        raise BadValue("curves need a numeric axis with several values, and this result has none")
    if x not in numeric:
        raise BadValue(f"x={x!r} must be a numeric axis with several values; this result has {numeric or 'none'}")
    line_dims = [dim for dim in sizes if dim not in (x, "seed", *RECORD_DIMS)]
    require_room(sizes, line_dims, _MAX_LINES, "lines")
    return x, line_dims


def draw_line(
    panel: Axes, x: Real[np.ndarray, " n"], values: xr.DataArray, style: ArtistKeywords, pools_seeds: bool = True
) -> Line2D:
    """Draw one line. Over several seeds it is their median, in a band from their least to their greatest value.

    A value without a neighbour makes no line, and so gets a marker.
    """
    has_band = pools_seeds and "seed" in values.dims
    arrays = [seed_median(values), *seed_range(values)] if has_band else [values]
    heights = [array.values.ravel() for array in arrays]
    kept = points_to_draw(*heights)
    y, *band = (each[kept] for each in heights)
    is_finite = np.pad(np.isfinite(y), 1)
    is_alone = is_finite[1:-1] & ~is_finite[:-2] & ~is_finite[2:]
    if is_alone.any() and "marker" not in style:
        style = {"marker": "o", "markersize": 3, "markevery": is_alone.tolist()} | style
    (line,) = panel.plot(x[kept], y, **style)
    if has_band:
        panel.fill_between(x[kept], band[0], band[1], color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def mark_divergence(
    panel: Axes, dim: str, x: Real[np.ndarray, " n"], result: xr.Dataset, name: str, colour: ColorType
) -> list[Line2D]:
    """Draw a cross on the top edge wherever a run behind a line diverged; over steps or time, only the first."""
    status = status_of(result, name)
    if status is None:
        return []
    diverged = (status == int(Status.DIVERGED)).any([other for other in status.dims if other != dim])
    if not diverged.any():
        return []
    positions = x[diverged.values]
    if dim in RECORD_DIMS:
        positions = positions[:1]
    return _mark_top_edge(panel, positions, marker="X", color=colour, label="diverged")


def _mark_no_period(panel: Axes, dim: str, x: Real[np.ndarray, " n"], result: xr.Dataset, line: Line2D) -> list[Line2D]:
    """Draw a ring on the top edge wherever a line of periods has a gap, though the runs behind it finished."""
    status = status_of(result, PERIOD)
    if status is None:
        return []
    finished = (status == int(Status.FINISHED)).all([other for other in status.dims if other != dim])
    positions = x[finished.values & np.isnan(line.get_ydata())]
    style = {"marker": "o", "fillstyle": "none", "color": line.get_color(), "label": NO_PERIOD}
    return _mark_top_edge(panel, positions, **style) if positions.size else []


def _mark_top_edge(panel: Axes, x: Real[np.ndarray, " n"], **style: Any) -> list[Line2D]:
    place: ArtistKeywords = {"transform": panel.get_xaxis_transform(), "clip_on": False}
    return panel.plot(x, np.ones(len(x)), linestyle="", markersize=6, **place, **style)


@styled
def phase(
    result: Drawable,
    x: str | xr.DataArray = "b",
    y: str = "a",
    *,
    ax: Axes | None = None,
    cmap: Cmap = None,
    norm: Norm = None,
    xscale: str | None = None,
    yscale: str | None = None,
    title: str | bool = True,
    legend: bool = True,
) -> Figure:
    """Draw a phase portrait: one variable against another, with a line for each run, from a ring to a dot.

    Colours and dashes are as in `curves`, and the seeds of a cell share theirs. A run that diverged ends in a cross.

    Args:
        result: A result of `simulate`, or of `sweep` with `every` or several `times`. It may also be an array of the
            horizontal values, as in `phase(run.mass - run.a, run.loss)`.
        x: The name of the horizontal variable. If `result` is an array, this is the array of the vertical values.
        y: The name of the vertical variable. It is ignored for two arrays.
        ax: A matplotlib Axes. By default a new figure is made.
        cmap: A matplotlib colour map for the lines, or its name.
        norm: A matplotlib norm, or the name of a scale such as "log". It places the lines on the colour map by the
            values of their axis, where they are otherwise spread evenly.
        xscale: The scale of the horizontal axis, such as "linear", "log" or "symlog". By default it suits the values.
        yscale: The scale of the vertical axis, likewise.
        title: True lists the settings, False leaves the title out, and a text takes its place.
        legend: Whether to draw the legend.

    Returns:
        The matplotlib Figure, which is that of `ax` if you gave one.

    Raises:
        TypeError: If only one of `result` and `x` is an array.
        ValueError: If the values have no steps or times, or if there would be more than 20 lines.

    Example:
        >>> run = md.simulate("gd", d=30, lam=10, eta=1e-2, steps=100)
        >>> figure = md.plot.phase(run, "mass", "loss")
        >>> figure.axes[0].get_xlabel()
        'mass r'
    """
    result, x_name, y_name = _phase_variables(result, x, y)
    x_values, y_values = xr.broadcast(result[x_name], result[y_name])
    record = record_dim(x_values)
    if record is None:
        raise BadValue("a phase portrait needs values over step or time; use simulate, or sweep with every=n")
    result = result.assign({x_name: x_values, y_name: y_values})
    line_dims = [dim for dim in varying_sizes(x_values) if dim not in (record, "seed")]
    require_room(varying_sizes(x_values), line_dims, _MAX_LINES, "lines")

    canvas = Canvas(PlotOptions(ax, cmap, norm, xscale, yscale, title, legend), 1, 1, (4.4, 3.4))
    (panel,) = canvas.panels
    styles = _LineStyles(result, line_dims, cmap, norm, list(panel.lines))
    drawn: list[tuple[Point, Line2D]] = []
    markers: list[Line2D] = []
    for part, point in selections(result, line_dims):
        for seed in range(part.sizes.get("seed", 1)):
            run = part.isel(seed=seed, missing_dims="ignore")
            line, *ends = _draw_path(panel, run, x_name, y_name, styles.at(point))
            drawn.append((point, line))
            markers += ends
    scale_for_variable(panel, "x", x_values, xscale, decades=10)
    scale_for_variable(panel, "y", y_values, yscale, decades=10)
    panel.set(xlabel=variable_label(x_values), ylabel=variable_label(y_values))
    canvas.legend |= styles.legend_entries(drawn)
    canvas.add_to_legend(markers)
    for label in canvas.legend.keys() & _END_MARKERS.keys():  # in the legend they take no line's colour
        canvas.legend[label] = Line2D([], [], linestyle="", color=foreground(), markersize=5, **_END_MARKERS[label])
    canvas.title = title_of(fixed_settings(result))
    return canvas.finish()


def _phase_variables(result: Drawable, x: str | xr.DataArray, y: str) -> tuple[xr.Dataset, str, str]:
    """Return one Dataset and the names of its two variables, for either way of calling `phase`."""
    if isinstance(result, xr.DataArray) != isinstance(x, xr.DataArray):
        raise BadType("phase takes a Dataset and the names of two variables, or two DataArrays")
    if not isinstance(x, xr.DataArray):
        dataset, _ = as_dataset(result, [x, y])
        return dataset, x, y
    first, (x_name,) = as_dataset(result, [])
    second, (name,) = as_dataset(x, [])
    first, second = xr.align(first, second)
    y_name = f"{name} " if name == x_name else name  # the space makes another key, and does not show in the label
    differing = [key for key, coord in first.coords.items() if not coord.equals(second.coords.get(key))]
    both = first.assign({y_name: second[name].variable}).drop_vars([key for key in differing if key not in first.dims])
    return both, x_name, y_name


def _draw_path(panel: Axes, run: xr.Dataset, x_name: str, y_name: str, style: ArtistKeywords) -> list[Line2D]:
    """Draw one run of a phase portrait, and return its line, followed by the markers at its ends."""
    x = run[x_name].values.ravel()
    y = run[y_name].values.ravel()
    lines = panel.plot(x, y, **style)
    finite = np.flatnonzero(np.isfinite(x + y))
    if finite.size:
        status = status_of(run, x_name)
        diverged = status is not None and (status == int(Status.DIVERGED)).any()
        for index, label in ((finite[0], "start"), (finite[-1], _LAST_FINITE if diverged else "end")):
            marker = _END_MARKERS[label]
            lines += panel.plot(
                x[index], y[index], linestyle="", color=style["color"], markersize=5, label=label, **marker
            )
    return lines


class _LineStyles:
    """The colour and the dashes of the line at each combination of some dimensions, and the legend that explains them.

    With several dimensions, the algorithm or else the shortest one sets the dashes, and the others set the colours.
    The roles are swapped if that would need more kinds of dashes than colours.
    """

    def __init__(
        self, result: xr.Dataset, dims: Sequence[str], cmap: Cmap, norm: Norm, earlier_lines: Sequence[Line2D]
    ) -> None:
        """Choose the styles. The colours of `earlier_lines`, which the panel has already, are avoided."""
        ordered = sorted(dims, key=lambda dim: (dim != "algorithm", result.sizes[dim]))
        self._has_two_keys = len(dims) > 1
        if self._has_two_keys:
            self._dash_dims, self._colour_dims = ordered[:1], ordered[1:]
            if result.sizes[ordered[0]] > math.prod(result.sizes[dim] for dim in ordered[1:]):
                self._dash_dims, self._colour_dims = self._colour_dims, self._dash_dims
        else:  # algorithms differ in both colour and dashes
            self._dash_dims = ordered if ordered == ["algorithm"] else []
            self._colour_dims = ordered
        points = [point for _, point in selections(result, self._colour_dims)]
        colours = _line_colours(points, cmap, norm, earlier_lines)
        self._colours = {_key(point, self._colour_dims): colour for point, colour in zip(points, colours, strict=True)}
        dash_keys = [_key(point, self._dash_dims) for _, point in selections(result, self._dash_dims)]
        self._dashes = dict(zip(dash_keys, itertools.cycle(DASHES), strict=False))
        # A single line is named after its algorithm, but enters the legend only beside earlier lines.
        self._single_label = "" if dims else describe(subset(fixed_settings(result), "algorithm"))
        self._has_earlier_lines = bool(earlier_lines)

    def at(self, point: Point) -> ArtistKeywords:
        """Return the keywords of the line at a point."""
        return {
            "color": self._colours[_key(point, self._colour_dims)],
            "linestyle": self._dashes[_key(point, self._dash_dims)],
            "label": describe(point) or self._single_label or None,
        }

    def legend_entries(self, drawn: Sequence[tuple[Point, Line2D]]) -> dict[str, Line2D]:
        """Return the entries for the dashes and the colours of those lines that are in view."""
        visible = [point for point, line in drawn if is_in_view(line)]
        entries = {}
        keys: list[tuple[list[str], ArtistKeywords]]  # each has the style that hides what the other explains
        if self._has_two_keys:
            keys = [(self._dash_dims, {"color": foreground()}), (self._colour_dims, {"linestyle": "-"})]
        else:
            keys = [(self._colour_dims, {})]
        for dims, neutral_style in keys:
            for point in visible:
                label = describe(subset(point, *dims)) or (self._single_label if self._has_earlier_lines else "")
                if label:
                    entries[label] = Line2D([], [], **(self.at(point) | neutral_style))
        return entries


def _key(point: Point, dims: Sequence[str]) -> tuple[Hashable, ...]:
    return tuple(point[dim] for dim in dims)


def _line_colours(points: Sequence[Point], cmap: Cmap, norm: Norm, earlier_lines: Sequence[Line2D]) -> list[ColorType]:
    """Return a colour for each point: from the palette if it has enough, and else from a colour map."""
    if cmap is None and norm is None and len(points) <= len(palette()):
        return _palette_colours(points, earlier_lines)
    scale = colour_scale(cmap, norm)
    values = np.array([list(point.values()) for point in points])
    if norm is not None and values.shape[1] == 1 and values.dtype.kind in "fiu":
        return list(map(tuple, scale.to_rgba(values[:, 0])))
    if scale.cmap.N <= _MAX_LINES:  # it is a list of distinct colours, and no gradient
        return [scale.cmap(index % scale.cmap.N) for index in range(len(points))]
    return list(map(tuple, scale.cmap(np.linspace(0.1, 0.9, len(points)))))


def _palette_colours(points: Sequence[Point], earlier_lines: Sequence[Line2D]) -> list[ColorType]:
    """Give each algorithm its usual colour while that is free, and the other points the least used ones."""
    fixed: list[ColorType | None] = []
    for point in points:
        colour = algorithm_colour(built_in_name(point)) if len(point) == 1 else None
        fixed.append(None if colour in fixed else colour)
    used = [to_hex(line.get_color()) for line in earlier_lines]
    free = [colour for colour in palette() if colour not in fixed]
    free.sort(key=lambda colour: used.count(to_hex(colour)))
    return [free.pop(0) if colour is None else colour for colour in fixed]
