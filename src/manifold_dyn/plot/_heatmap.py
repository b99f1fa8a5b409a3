"""`plot.heatmap`: a sweep's values over two axes, with the theory's learning rates and GD's edge as lines.

`_best` draws whole heatmaps with it, and `_crosscheck` builds its own panels from `draw_cells` and `draw_rates`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Real, Shaped
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch, Rectangle
from matplotlib.path import Path

from .._analysis.edge import (
    Floats,
    edge_formula,
    gd_edge,
    gd_rate,
    has_plain_loss,
    has_simple_edge,
    has_teacher,
    is_beyond,
    specgd_rate,
)
from .._config.spec import RunSpec
from .._errors import BadValue
from .._status import SAMPLED_OBSERVABLES, Status
from ._canvas import Canvas, Panels, PlotOptions
from ._data import (
    MISSING_STATUS,
    RECORD_DIMS,
    Drawable,
    as_dataset,
    base_name,
    built_in_name,
    fixed_settings,
    is_derived,
    is_event_time,
    is_period,
    numeric_dims,
    observed_names,
    record_dim,
    require_room,
    seed_median,
    selections,
    status_of,
    subset,
    variable_names,
    varying_sizes,
)
from ._labels import AT_END_OF_AXIS, BEYOND_EDGE, GD_EDGE, caption, describe, label_of, variable_label
from ._period import NO_PERIOD, NO_PERIOD_COLOUR, PeriodNorm, label_periods
from ._skipped_steps import axis_label
from ._style import WARNING_COLOUR, ArtistKeywords, Cmap, Norm, colour_scale_for, has_codes, scale_for_setting, styled
from ._thinning import thinned_cells

_Choice = TypeVar("_Choice")

_MOVE_THE_LINES = ("overlap", "teacher", "rank", "teacher_exponent")  # the optional settings that the rates depend on
_KAPPA = 0.4
_MAX_PANELS = 36
_MAX_SEED_PANELS = 6
_MAX_AXIS_LENGTH = 1024

_DIVERGED_STYLE: ArtistKeywords = {"facecolor": "0.85", "edgecolor": "0.45", "hatch": "////", "linewidth": 0}
_BEYOND_EDGE_STYLE: ArtistKeywords = {
    "facecolor": (1, 1, 1, 0.55),
    "edgecolor": WARNING_COLOUR,
    "hatch": "xxxx",
    "linewidth": 0,
}
_AT_END_STYLE: ArtistKeywords = {"facecolor": "none", "edgecolor": "0.6", "hatch": "oo", "linewidth": 0}


class HeatmapAxes(NamedTuple):
    """The two dimensions of a heatmap, and the scales that the user has asked for."""

    x: str
    y: str
    xscale: str | None = None
    yscale: str | None = None

    def image(self, values: xr.DataArray) -> Shaped[np.ndarray, "y x"]:
        return values.squeeze(drop=True).transpose(self.y, self.x).values


class HeatmapLayout(NamedTuple):
    """What each dimension of a result becomes in a heatmap."""

    x: str
    y: str
    panel_dims: list[str]  # these get a panel for each value, as `algorithm` always does
    pools_seeds: bool  # the median over seeds is shown


class _Blank(NamedTuple):
    """A reason why a cell that has not diverged has no colour from the colour bar."""

    label: str
    colour: str
    applies: Bool[np.ndarray, "y x"]


class _RateLine(NamedTuple):
    """A learning rate that is drawn over a heatmap."""

    eta: Floats
    label: str
    linestyle: str
    colour: str


@styled
def heatmap(
    grid: Drawable,
    variable: str | Sequence[str] = "alignment",
    *,
    x: str | None = None,
    y: str | None = None,
    kappa: float = _KAPPA,
    ax: Panels = None,
    cmap: Cmap | Mapping[str, Cmap] = None,
    norm: Norm | Mapping[str, Norm] = None,
    xscale: str | None = None,
    yscale: str | None = None,
    title: str | bool = True,
    legend: bool = True,
) -> Figure:
    """Draw a sweep's final values over two of its axes, with one column of panels for each algorithm.

    Further axes become rows of panels. Seeds do too if they are the only further axis and at most six; otherwise
    their median is shown, and a cell is marked as diverged if half of its seeds did. An axis of over 1,024 values
    is thinned, and steps or times then keep their extremes. Values of both signs get two hues, which meet at 0.

    Several variables each get their own panels and colour bar. Beside the alignment, the colours of a loss are
    reversed and span six decades, so that the same colour means success in both.

    Where η is an axis, lines show the learning rates of the theory. GD's panels also show its edge of stability,
    above which a full matrix cannot rest at the optimum. Cells beyond it are cross-hatched if the reduced engine
    computed them without a `perturbation`, since real training may end otherwise there.

    Args:
        grid: A result of `sweep` with at least two numeric axes, or one of its arrays.
        variable: The name of the variable to draw, or several names. It is ignored if `grid` is an array.
        x: The horizontal axis. By default it is λ, or else the first numeric axis that is not `y`.
        y: The vertical axis. By default it is η, or else another numeric axis.
        kappa: The constant in SpecGD's rate κ/√(d+λ). The theory's guarantee needs κ < 0.42.
        ax: One matplotlib Axes for each panel, variable by variable. By default a new figure is made.
        cmap: A matplotlib colour map or its name, or a dict that has one for some of the variables.
        norm: A matplotlib norm, or the name of a scale such as "log", or such a dict. By default it suits the values.
        xscale: The scale of the horizontal axis, such as "linear", "log" or "symlog". By default it suits the values.
        yscale: The scale of the vertical axis, likewise.
        title: True lists the settings, False leaves the title out, and a text takes its place.
        legend: Whether to draw the legend.

    Returns:
        The matplotlib Figure, which is that of `ax` if you gave one.

    Raises:
        ValueError: If the variable is missing, if there are fewer than two numeric axes, or if there would be more
            than 36 panels for a variable.

    Example:
        >>> grid = md.sweep("gd", d=30, lam=[1, 10, 100], eta=[1e-3, 1e-2, 1e-1], steps=100)
        >>> figure = md.plot.heatmap(grid, "loss")
        >>> figure.axes[0].get_xlabel()
        'spike strength λ'
        >>> figure.savefig("grid.png")
    """
    options = PlotOptions(ax, None, None, xscale, yscale, title, legend)
    grid, names = as_dataset(grid, variable_names(variable) if isinstance(grid, xr.Dataset) else [])
    cmaps, norms = _by_variable("cmap", cmap, names), _by_variable("norm", norm, names)
    colours = {name: (cmaps.get(name), norms.get(name)) for name in names}
    return draw_heatmap(grid, colours, x, y, options, kappa).finish()


def _by_variable(argument: str, given: _Choice | Mapping[str, _Choice], names: Sequence[str]) -> Mapping[str, _Choice]:
    """Return the `cmap` or the `norm` of each variable that has one."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if others := [name for name in given if name not in names]:
        raise BadValue(f"{argument} names {others[0]!r}, which is not drawn; the variables are {', '.join(names)}")
    return given


def draw_heatmap(
    grid: xr.Dataset,
    variables: Mapping[str, tuple[Cmap, Norm]],
    x: str | None,
    y: str | None,
    options: PlotOptions,
    kappa: float = _KAPPA,
) -> Canvas:
    """Draw the panels and the colour bars of `heatmap`, and return the canvas before it is finished."""
    first = next(iter(variables))
    layout = arrange_heatmap(varying_sizes(grid[first]), numeric_dims(grid[first]), x, y)
    axes = HeatmapAxes(layout.x, layout.y, options.xscale, options.yscale)
    _require_same_axes(grid, list(variables), axes)
    loaded = {name: load_cells(grid, name, axes, "at_edge") for name in variables}
    is_beside_alignment = any(base_name(grid[name]) == "alignment" for name in variables)
    colours = {
        name: colour_scale_for(loaded[name][name], cmap, norm, is_beside_alignment=is_beside_alignment)
        for name, (cmap, norm) in variables.items()
    }
    dims = [*layout.panel_dims, "algorithm"] if "algorithm" in grid[first].dims else layout.panel_dims
    count = math.prod(grid.sizes[dim] for dim in dims)
    columns = varying_sizes(grid[first]).get("algorithm") or _columns_for(count if count > 1 else len(variables))
    inches = _panel_inches(len(variables), count)
    canvas = Canvas(options, count, columns, inches, len(variables), sharex=True, sharey=True)
    for group, (name, cells) in enumerate(loaded.items()):
        panels = canvas.panels[group * count : (group + 1) * count]
        for panel, (part, _) in zip(panels, selections(cells, dims), strict=True):
            settings = fixed_settings(part)
            canvas.legend |= draw_cells(panel, part, name, axes, colours[name], layout.pools_seeds)
            canvas.legend |= draw_rates(panel, settings, axes, kappa)
            if "at_edge" in part and part["at_edge"].any():  # a result of `best`
                at_end = axes.image(part["at_edge"] == 1)
                canvas.legend[AT_END_OF_AXIS] = cover_cells(panel, part, axes, at_end, _AT_END_STYLE)
            canvas.panel_titles[panel] = describe(subset(settings, "algorithm", *layout.panel_dims))
        _draw_colour_bar(canvas, panels, colours[name], cells, name, layout)
    _label_axes(canvas, axis_label(grid, axes.x), axis_label(grid, axes.y), count, columns)
    canvas.title = caption(fixed_settings(loaded[first]))
    return canvas


def _columns_for(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)


def _panel_inches(variables: int, panels_each: int) -> tuple[float, float]:
    """Return the width and the height of a panel, for so many variables with so many panels each."""
    if variables == 1:
        return 3.2, 2.9
    if panels_each == 1:  # they stand side by side, and each needs room for a colour bar
        return 3.9, 2.9
    return 3.2, 2.3  # the variables are stacked


def _label_axes(canvas: Canvas, xlabel: str, ylabel: str, panels_each: int, columns: int) -> None:
    """Label all panels of the user's. In a figure of ours, label the lowest and the leftmost."""
    total = len(canvas.panels)
    if panels_each == 1:  # the variables share rows, and a colour bar sets each panel apart
        first_lowest, panels_in_rows = 0, total
    else:  # each variable starts a new row
        first_lowest, panels_in_rows = total - min(columns, panels_each), panels_each
    for index, panel in enumerate(canvas.panels):
        if index >= first_lowest or not canvas.owns_figure:
            panel.set_xlabel(xlabel)
            panel.tick_params(labelbottom=True)
        if index % panels_in_rows % columns == 0 or not canvas.owns_figure:
            panel.set_ylabel(ylabel)


def _require_same_axes(grid: xr.Dataset, names: Sequence[str], axes: HeatmapAxes) -> None:
    """Refuse variables that cannot share a layout of panels."""
    hidden = set(RECORD_DIMS) - {axes.x, axes.y}
    first, *others = (set(varying_sizes(grid[name])) - hidden for name in names)
    for name, dims in zip(names[1:], others, strict=True):
        if differing := sorted(dims ^ first):
            raise BadValue(f"only one of {names[0]!r} and {name!r} varies over {differing[0]!r}; draw each by itself")


def arrange_heatmap(sizes: Mapping[str, int], numeric: Sequence[str], x: str | None, y: str | None) -> HeatmapLayout:
    """Lay out dimensions of these sizes, or refuse them. It needs no result, so a sweep can be checked beforehand."""
    sizes = {dim: size for dim, size in sizes.items() if dim not in RECORD_DIMS or dim in (x, y)}
    numeric = [dim for dim in numeric if dim in sizes]
    for name, dim in (("x", x), ("y", y)):
        if dim is not None and (dim not in numeric or x == y):
            raise BadValue(f"{name}={dim!r} must be a numeric axis of the result, once: {', '.join(numeric)}")
    if len(numeric) < 2:
        raise BadValue(f"a heatmap needs two numeric axes, and this result has {numeric}; plot.curves draws one")
    preference = {"lam": 0, "eta": 1, "seed": 3}  # all others come between η and the seed
    free = sorted((dim for dim in numeric if dim not in (x, y)), key=lambda dim: preference.get(dim, 2))
    if y is None:
        y = "eta" if "eta" in free else free[0 if x else 1]
    if x is None:
        x = next(dim for dim in free if dim != y)
    panel_dims = [dim for dim in sizes if dim not in (x, y, "algorithm")]
    pools_seeds = "seed" in panel_dims and (len(panel_dims) > 1 or sizes["seed"] > _MAX_SEED_PANELS)
    if pools_seeds:
        panel_dims.remove("seed")
    require_room(sizes, [*panel_dims, "algorithm"] if "algorithm" in sizes else panel_dims, _MAX_PANELS, "panels")
    return HeatmapLayout(x, y, panel_dims, pools_seeds)


def _draw_colour_bar(
    canvas: Canvas,
    panels: Sequence[Axes],
    colours: ScalarMappable,
    grid: xr.Dataset,
    variable: str,
    layout: HeatmapLayout,
) -> None:
    settings = fixed_settings(grid)
    values = grid[variable]
    label = variable_label(values, settings.get("tail"))
    is_last_step = "settings" in settings and settings.get("step") in (None, settings.get("steps"))
    shows_history = layout.x in RECORD_DIMS or layout.y in RECORD_DIMS
    is_observable = variable in (*SAMPLED_OBSERVABLES, *observed_names(grid))
    if is_last_step and not shows_history and is_observable and not is_derived(values):
        label = f"final {label}"
    if layout.pools_seeds:
        label += ", median over seeds"
    # An arrow says that lower values share the last colour.
    is_cut = len(panels) < len(canvas.panels) and bool((values.values < (colours.norm.vmin or -np.inf)).any())
    bar = canvas.add_colour_bar(colours, panels, label, extend="min" if is_cut else None)
    if isinstance(colours.norm, PeriodNorm):
        label_periods(bar, values)
    if has_codes(values):
        bar.set_ticks(values.attrs["flag_values"], labels=list(map(label_of, values.attrs["flag_meanings"].split())))
        bar.minorticks_off()


def load_cells(grid: xr.Dataset, variable: str, axes: HeatmapAxes, *extra: str) -> xr.Dataset:
    """Load what a heatmap needs: the variable, the status of its runs, and the `extra` variables that exist.

    They are taken at the last record unless the record is an axis, and are thinned and sorted along both axes.
    """
    record = record_dim(grid[variable])
    if record and record not in (axes.x, axes.y):
        grid = grid.isel({record: -1})
    names = variable, "status" if "status" in grid else "diverged", "caution", *extra
    grid = grid[[name for name in dict.fromkeys(names) if name in grid]]
    record = record_dim(grid)
    if record and record not in grid[variable].dims:  # the status has a history, though the variable has none
        grid = grid.isel({record: -1}, drop=True)
    # A status with further dimensions is that of several runs for each value, and so says nothing about a cell.
    grid = grid.drop_dims(set(grid.dims) - set(grid[variable].dims))
    for dim in sorted((axes.x, axes.y), key=lambda dim: dim in RECORD_DIMS):  # a history is read whole, so it is last
        grid = thinned_cells(grid, variable, dim, _MAX_AXIS_LENGTH)
    return grid.compute().sortby([axes.x, axes.y])


def draw_cells(
    panel: Axes, part: xr.Dataset, variable: str, axes: HeatmapAxes, colours: ScalarMappable, pools_seeds: bool = False
) -> dict[str, Patch]:
    """Draw the cells of one panel, and return the legend's entries for those that are hatched or have no value."""
    data = part[variable]
    status = status_of(part, variable)

    def has_status(code: int) -> Bool[np.ndarray, "y x"]:
        mask = xr.zeros_like(data, bool) if status is None else status == int(code)
        return axes.image(mask.mean("seed") >= 0.5 if pools_seeds else mask)

    values = axes.image(seed_median(data) if pools_seeds else data).astype(float)
    diverged = has_status(Status.DIVERGED)
    pending = has_status(Status.PENDING)
    failed = has_status(Status.FAILED)
    missing = has_status(MISSING_STATUS)
    # A predicted departure is about the full matrix already, and holds whatever becomes of the run afterwards.
    is_prediction = variable.startswith("departure")
    if is_prediction:
        diverged = diverged & ~(values > 0)
    values = np.where(diverged if variable == "status" else diverged | pending, np.nan, values)
    if isinstance(colours.norm, LogNorm):  # an exact 0 gets the lowest colour, and leaves no hole
        values = np.where(values == 0, colours.norm.vmin or np.nan, values)
    has_no_colour = np.ma.getmaskarray(np.ma.masked_invalid(colours.norm(np.nan_to_num(values, nan=1))))
    off_scale = (has_no_colour & ~np.isnan(values)) | np.isinf(values)
    blank = (np.isnan(values) | off_scale) & ~diverged

    scale_for_setting(panel, "x", part[axes.x].values, axes.xscale)
    scale_for_setting(panel, "y", part[axes.y].values, axes.yscale)
    x_bounds, y_bounds = _cell_bounds(panel, part, axes)
    legend = {}
    if diverged.any():  # the whole background is hatched, and shows where no cell covers it
        panel.add_patch(Rectangle((0, 0), 1, 1, transform=panel.transAxes, zorder=0, **_DIVERGED_STYLE))
        legend["diverged"] = Patch(**_DIVERGED_STYLE)
    cells = np.ma.array(values, mask=blank | diverged)
    panel.pcolormesh(x_bounds, y_bounds, cells, norm=cast(Normalize, colours.norm), cmap=colours.cmap, rasterized=True)
    if blank.any():
        can_be_unreached = is_event_time(data) and not is_derived(data)
        reasons = [
            _Blank("no value", "0.6", blank),
            _Blank("not reached", "#F3D9E6", has_status(Status.FINISHED) & can_be_unreached),
            _Blank(NO_PERIOD, NO_PERIOD_COLOUR, has_status(Status.FINISHED) & is_period(data)),
            _Blank("off the colour scale", "#8C6D31", off_scale),
            _Blank("solver failed", "#D55E00", failed),
            _Blank("not computed yet", "white", pending),
            _Blank("masked or not computed", "#E8E8E8", missing),
        ]
        legend |= _draw_blanks(panel, x_bounds, y_bounds, blank, reasons)
    if not is_prediction:
        caution = part.get("caution", xr.DataArray(is_beyond(part))).broadcast_like(data)
        beyond = axes.image(caution.any("seed") if pools_seeds else caution) & ~(diverged | failed | pending | missing)
        if beyond.any():
            legend[BEYOND_EDGE] = cover_cells(panel, part, axes, beyond, _BEYOND_EDGE_STYLE)
    panel.set(xlim=x_bounds[[0, -1]], ylim=y_bounds[[0, -1]])
    panel.spines[:].set_visible(True)
    panel.grid(False)
    return legend


def _draw_blanks(
    panel: Axes,
    x_bounds: Float[np.ndarray, " x+1"],
    y_bounds: Float[np.ndarray, " y+1"],
    blank: Bool[np.ndarray, "y x"],
    reasons: Sequence[_Blank],
) -> dict[str, Patch]:
    """Colour each blank cell by the last reason that applies to it, and return the legend's entries."""
    indices = np.zeros(blank.shape, int)
    for index, reason in enumerate(reasons):
        indices[reason.applies] = index
    cmap = ListedColormap([reason.colour for reason in reasons])
    cells = np.ma.array(indices, mask=~blank)
    panel.pcolormesh(x_bounds, y_bounds, cells, cmap=cmap, vmin=0, vmax=len(reasons) - 1, rasterized=True)
    shown = [reasons[index] for index in np.unique(indices[blank])]
    return {reason.label: Patch(facecolor=reason.colour, edgecolor="0.4", linewidth=0.5) for reason in shown}


def cover_cells(
    panel: Axes, part: xr.Dataset, axes: HeatmapAxes, mask: Bool[np.ndarray, "y x"], style: ArtistKeywords
) -> Patch:
    """Draw a patch over the cells of a mask, and return its entry for the legend.

    It is a single patch, with a rectangle for each stretch of cells in a column, so that a hatching shows no seams.
    """
    x_bounds, y_bounds = _cell_bounds(panel, part, axes)
    # Up each column, the mask changes alternately where a stretch starts and where it ends.
    columns, rows = np.nonzero(np.diff(mask.T, prepend=False, append=False))
    left, right = x_bounds[columns[::2]], x_bounds[columns[::2] + 1]
    bottom, top = y_bounds[rows[::2]], y_bounds[rows[1::2]]
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
    panel.add_artist(PathPatch(Path.make_compound_path_from_polys(corners), zorder=1.5, **style))
    return Patch(**style)


def _cell_bounds(
    panel: Axes, part: xr.Dataset, axes: HeatmapAxes
) -> tuple[Float[np.ndarray, " x+1"], Float[np.ndarray, " y+1"]]:
    """Return the boundaries of the cells, which lie halfway between their values in the scale of each axis."""

    def bounds(axis: Axis, dim: str) -> Float[np.ndarray, " n+1"]:
        values: Real[np.ndarray, " n"] = part[dim].values
        if axis.get_scale() == "log" and values[0] <= 0:
            raise BadValue(f"{dim} has the value {values[0]:g}, which a log scale cannot show; try 'symlog'")
        transform = axis.get_transform()
        centres = transform.transform(values.astype(float))
        inner = (centres[1:] + centres[:-1]) / 2
        return transform.inverted().transform(np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]])

    return bounds(panel.xaxis, axes.x), bounds(panel.yaxis, axes.y)


def draw_rates(panel: Axes, settings: dict[str, Any], axes: HeatmapAxes, kappa: float = _KAPPA) -> dict[str, Line2D]:
    """Draw the theory's learning rates and GD's edge where they are in view, and return the legend's entries."""
    knows_model = "settings" in settings or "d" in settings  # a bare array does not
    if "eta" not in (axes.x, axes.y) or not knows_model:
        return {}
    formulas = RunSpec.from_attrs(settings).formulas
    if any(name in formulas and name not in settings for name in _MOVE_THE_LINES):
        return {}  # it varies within the panel, where its default would give the wrong lines
    axis_of = {axes.x: panel.xaxis, axes.y: panel.yaxis}
    other_dim = axes.y if axes.x == "eta" else axes.x
    transform = axis_of[other_dim].get_transform()
    start, end = transform.transform(axis_of[other_dim].get_view_interval())
    positions = transform.inverted().transform(np.linspace(start, end, 200))
    # The view reaches half a cell beyond the values, and so below 0, which only these settings allow.
    values = positions if other_dim in ("overlap", "teacher", "teacher_decay") else positions.clip(0)
    low, high = axis_of["eta"].get_view_interval()
    outline = [patheffects.withStroke(linewidth=2.8, foreground="white")]
    legend: dict[str, Line2D] = {}
    for line in _rate_lines(settings | {other_dim: values}, kappa):
        eta = np.broadcast_to(line.eta, positions.shape)
        if np.any((low <= eta) & (eta <= high)):
            x, y = (eta, positions) if axes.x == "eta" else (positions, eta)
            drawn = panel.plot(x, y, line.linestyle, color=line.colour, path_effects=outline, label=line.label)
            legend[line.label] = drawn[0]
    return legend


def _rate_lines(settings: Mapping[str, Any], kappa: float) -> Iterator[_RateLine]:
    algorithm = built_in_name(settings)
    is_rank_1 = not has_teacher(settings) or np.array_equal(settings["rank"], 1)
    theory_applies = "lam" in settings and "d" in settings and is_rank_1 and has_plain_loss(settings)
    if algorithm == "gd":
        if theory_applies:
            yield _RateLine(gd_rate(settings["lam"]), "η = 1/(16(1+λ))", "--", "black")
        edge = gd_edge(settings)
        if edge is not None:
            formula = edge_formula("lam" in settings, has_simple_edge(settings))
            yield _RateLine(edge, f"{GD_EDGE}, η = {formula}", "-", WARNING_COLOUR)
    elif algorithm == "specgd" and theory_applies:
        yield _RateLine(specgd_rate(settings["d"], settings["lam"], kappa), f"η = {kappa:g}/√(d+λ)", "-.", "black")
