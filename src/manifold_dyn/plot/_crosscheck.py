"""`plot.crosscheck`: the reduced engine beside the full matrix, and how far apart they are.

One run is drawn with the lines of `_trajectory`, and a grid with the cells of `_heatmap` or with `_curves`.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._analysis.agreement import ENGINES, has_both_engines
from .._errors import BadValue
from .._status import Status, last_record
from ._canvas import Canvas, Panels, PlotOptions, count_panels
from ._curves import draw_curves, draw_line
from ._data import (
    RECORD_DIMS,
    Drawable,
    as_dataset,
    base_name,
    fixed_settings,
    numeric_dims,
    record_dim,
    require_room,
    selections,
    status_of,
    subset,
    varying_sizes,
)
from ._envelope import draw_envelopes
from ._heatmap import HeatmapAxes, arrange_heatmap, cover_cells, draw_cells, draw_rates, load_cells
from ._labels import caption, describe, join_nonempty, label_of, title_of, variable_label
from ._skipped_steps import axis_label
from ._style import LOG_VARIABLES, Cmap, Norm, colour_scale_for, foreground, palette_colour, set_scale, styled
from ._trajectory import COORDINATES, PALE, draw_coefficients, scale_for_runs

_ERROR_LABELS = {"error": "free-running error", "off_manifold": "off the manifold", "one_step_error": "one-step error"}
_MAX_ROWS = 12
# These are the label and the colour of a cell in which only this engine's run diverged.
_DIVERGED_ALONE = {
    "ambient": ("only the full matrix diverged", "black"),
    "reduced": ("only the reduced run diverged", "#009E73"),
}


@styled
def crosscheck(
    check: Drawable,
    variable: str = "alignment",
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Panels = None,
    cmap: Cmap = None,
    norm: Norm = None,
    xscale: str | None = None,
    yscale: str | None = None,
    title: str | bool = True,
    legend: bool = True,
) -> Figure:
    """Draw the reduced engine against the full matrix.

    For one run, the upper panel has a, b and c on both engines, and the lower one the errors. A vertical line marks
    the departure, at which rounding drove the two apart. For a grid, a variable is drawn on each engine, beside their
    signed difference: as heatmaps over two numeric axes, and as curves over one.

    Args:
        check: A result of `md.crosscheck` or of a sweep over both engines, or one of its arrays.
        variable: The name of the variable to compare over a grid. It is ignored for one run, and for an array.
        x: The horizontal axis of a grid. By default it is chosen as in `heatmap` or `curves`.
        y: The vertical axis of a grid, likewise.
        ax: One matplotlib Axes for each panel, or a single one for the errors or the difference alone. By default a
            new figure is made.
        cmap: A matplotlib colour map for the variable of a grid, or its name. It applies to the difference only if
            that is drawn alone.
        norm: A matplotlib norm for that colour map, or the name of a scale such as "log".
        xscale: The scale of the horizontal axis, such as "linear", "log" or "symlog". By default it suits the values.
        yscale: The scale of the vertical axes, likewise.
        title: True lists the settings, False leaves the title out, and a text takes its place.
        legend: Whether to draw the legend.

    Returns:
        The matplotlib Figure, which is that of `ax` if you gave one.

    Raises:
        ValueError: If the result lacks one of the engines or the variable, or if there would be more than 12 rows.

    Example:
        >>> check = md.crosscheck("gd", d=6, lam=3, eta=1e-2, steps=20)
        >>> figure = md.plot.crosscheck(check)
        >>> [panel.get_ylabel() for panel in figure.axes]
        ['coefficients', 'relative error']
    """
    options = PlotOptions(ax, cmap, norm, xscale, yscale, title, legend)
    if isinstance(check, xr.Dataset) and ("error" in check or not has_both_engines(check)):
        return _draw_run(check, options).finish()
    check, (variable,) = as_dataset(check, [variable])
    if numeric_dims(check[variable]) == [record_dim(check[variable])]:  # one variable of one run
        return draw_curves(check, [variable], x, options).finish()
    return _draw_grid(check, variable, x, y, options).finish()


def _draw_run(check: xr.Dataset, options: PlotOptions) -> Canvas:
    """Draw the cross-check of one run: the coefficients above the errors, or on a single panel the errors alone."""
    check, _ = as_dataset(check, [*_ERROR_LABELS, "departure", "agrees", *COORDINATES])
    dim = record_dim(check)
    if "engine" not in check.dims or dim is None:
        raise BadValue("the picture of a cross-check needs both engines over step or time; plot.trajectory draws one")
    canvas = Canvas(options, 1 if count_panels(options.ax) == 1 else 2, 1, (5.4, 2.3), sharex=True)
    earlier = {line for panel in canvas.panels for line in panel.lines}
    records = check[dim].values
    if len(canvas.panels) == 2:
        top = canvas.panels[0]
        pale = draw_coefficients(top, records, check.sel(engine="ambient"), COORDINATES, pale=True)
        coefficients = draw_coefficients(top, records, check.sel(engine="reduced"), COORDINATES)
        top.plot([], [], color=foreground(), label="full matrix", **PALE)
        scale_for_runs(top, [check], COORDINATES, options.yscale, decades=10)
        top.set_ylabel("coefficients")
    _draw_errors(canvas.panels[-1], check, dim, options.yscale)
    departure = float(check["departure"])  # NaN if there is none
    for panel in canvas.panels:
        if records[0] <= departure <= records[-1]:
            panel.axvline(departure, color="0.5", linestyle="--", linewidth=1, label=f"departure at {departure:g}")
        if options.xscale:
            set_scale(panel, "x", options.xscale)
    canvas.add_to_legend(line for panel in canvas.panels for line in panel.lines if line not in earlier)
    if len(canvas.panels) == 2:
        canvas.legend |= draw_envelopes(top, pale)
        canvas.legend |= draw_envelopes(top, coefficients, widens_lines=True)
    verdict = "agree" if check["agrees"] else "disagree"
    canvas.title = f"{title_of(fixed_settings(check), omit=['steps'])}: the engines {verdict}"
    return canvas


def _draw_errors(panel: Axes, check: xr.Dataset, dim: str, yscale: str | None) -> None:
    colours = foreground(), palette_colour(3), palette_colour(5)
    for (name, label), colour in zip(_ERROR_LABELS.items(), colours, strict=True):
        errors = check[name].clip(1e-17, 1e2)  # a log axis can show neither 0 nor infinity
        draw_line(panel, check[dim].values, errors, {"color": colour, "linewidth": 1, "label": label})
    if "tolerance" in check.attrs:
        panel.axhline(check.attrs["tolerance"], color="0.5", linestyle=":", linewidth=1, label="tolerance")
    set_scale(panel, "y", yscale or "log")
    panel.set(xlabel=axis_label(check, dim), ylabel="relative error")


def _draw_grid(check: xr.Dataset, variable: str, x: str | None, y: str | None, options: PlotOptions) -> Canvas:
    """Draw a variable of a grid on both engines and their difference, or on a single panel the difference alone."""
    if not has_both_engines(check):
        raise BadValue("the picture of a cross-check needs both engines, along a dimension 'engine'")
    if "engine" not in check[variable].dims or variable.startswith("departure"):
        raise BadValue(f"the variable {variable!r} is not one that each engine computes; try 'alignment' or 'loss'")
    check = check.sel(engine=list(ENGINES))
    sizes = {dim: size for dim, size in varying_sizes(check[variable]).items() if dim not in ("engine", *RECORD_DIMS)}
    numeric = [dim for dim in numeric_dims(check[variable]) if dim in sizes]
    if not numeric:
        raise BadValue("the picture of a grid needs an axis of several numbers; cross-check one run to see its steps")
    if len(numeric) == 1 and y is None:
        check = last_record(check)
        label = _difference_label(check[variable])
        # Every variable of `draw_curves` gets a line for each engine, so the difference is put on one of them.
        difference = _difference(check, variable)[variable].where(check["engine"] == ENGINES[0])
        names = [label] if count_panels(options.ax) == 1 else [variable, label]
        return draw_curves(check.assign({label: difference}), names, x, options)
    layout = arrange_heatmap(sizes, numeric, x, y)
    row_dims = [dim for dim in sizes if dim not in (layout.x, layout.y)]
    require_room(sizes, row_dims, _MAX_ROWS, "rows")
    axes = HeatmapAxes(layout.x, layout.y, options.xscale, options.yscale)
    return _draw_heatmaps(load_cells(check, variable, axes), variable, axes, row_dims, options)


def _draw_heatmaps(
    check: xr.Dataset, variable: str, axes: HeatmapAxes, row_dims: list[str], options: PlotOptions
) -> Canvas:
    """Draw a row for each combination of `row_dims`, with a panel for each engine and one for their difference."""
    engines = () if count_panels(options.ax) == 1 else ENGINES
    rows = selections(check, row_dims)
    columns = len(engines) + 1
    colours = colour_scale_for(check[variable], options.cmap, options.norm)
    cmap, norm = (None, None) if engines else (options.cmap, options.norm)
    difference_colours = colour_scale_for(_difference(check, variable)[variable], cmap, norm, is_signed=True)

    canvas = Canvas(options, columns * len(rows), columns, (3.0, 2.7), sharex=True, sharey=True)
    table = np.array(canvas.panels, object).reshape(-1, columns)
    for panels, (part, _) in zip(table, rows, strict=True):
        settings = fixed_settings(part)
        shown = subset(settings, "algorithm", *row_dims)
        separator = ", " if len(shown) < 2 else "\n"
        for panel, engine in zip(panels, engines, strict=False):
            canvas.legend |= draw_cells(panel, part.sel(engine=engine), variable, axes, colours)
            canvas.panel_titles[panel] = join_nonempty(separator, describe(shown), describe({"engine": engine}))
        canvas.legend |= draw_cells(panels[-1], _difference(part, variable), variable, axes, difference_colours)
        canvas.legend |= _mark_lone_divergence(panels[-1], part, variable, axes)
        canvas.panel_titles[panels[-1]] = "difference" if engines else describe(shown)
        for panel in panels:
            canvas.legend |= draw_rates(panel, settings, axes)
        panels[0].set_ylabel(label_of(axes.y))
    for panel in table[-1]:
        panel.set_xlabel(label_of(axes.x))
    if engines:
        canvas.add_colour_bar(colours, list(table[:, :-1].flat), variable_label(check[variable]))
    canvas.add_colour_bar(difference_colours, list(table[:, -1]), _difference_label(check[variable]), pad=0.04)
    canvas.title = caption(fixed_settings(check))
    return canvas


def _mark_lone_divergence(panel: Axes, part: xr.Dataset, variable: str, axes: HeatmapAxes) -> dict[str, Patch]:
    """Colour the cells in which one engine's run diverged and the other's finished, and return the legend's entries."""
    status = status_of(part, variable)
    if status is None:
        return {}
    status = status.reset_coords(drop=True)
    one_finished = (status == int(Status.FINISHED)).any("engine")
    legend = {}
    for engine, (label, colour) in _DIVERGED_ALONE.items():
        alone = one_finished & (status.sel(engine=engine) == int(Status.DIVERGED))
        if alone.any():
            legend[label] = cover_cells(panel, part, axes, axes.image(alone), {"facecolor": colour, "linewidth": 0})
    return legend


def _difference(check: xr.Dataset, variable: str) -> xr.Dataset:
    """Return the reduced engine's values minus the full matrix's, in decades for a variable that is drawn that way.

    The result has the worse status of the two runs, and no attributes, since it belongs to neither engine.
    """
    reduced, full = (check[variable].sel(engine=engine).reset_coords(drop=True).astype(float) for engine in ENGINES)
    if base_name(check[variable]) in LOG_VARIABLES:
        floor = np.finfo(check[variable].dtype).eps ** 2
        reduced, full = (xr.ufuncs.log10(values.clip(floor)) for values in (reduced, full))
    variables = {variable: (reduced - full).drop_attrs()}
    status = status_of(check, variable)
    if status is not None:
        variables["status"] = status.reset_coords(drop=True).max("engine")
    return xr.Dataset(variables)


def _difference_label(variable: xr.DataArray) -> str:
    return "log₁₀(reduced / full)" if base_name(variable) in LOG_VARIABLES else "reduced − full"
