"""Final values over two axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from .._errors import BadValue
from .._status import OBSERVABLES
from ._canvas import Canvas, Look, Panels
from ._cells import Plane, draw_cells, drawable, fill_cells
from ._rates import KAPPA, draw_rates
from ._scales import colours_for, has_codes
from ._series import RECORDS, Drawable, as_dataset, combinations, long_sizes, numeric_dims, require_room, settings_at
from ._style import Colours, Norm, styled
from ._words import caption, describe, is_derived, label_of, variable_label

AT_EDGE = "the best is at an end of the axis"
_DOTTED: Any = {"facecolor": "none", "edgecolor": "0.6", "hatch": "oo", "linewidth": 0}
_MOST_PANELS = 36
_MOST_SEED_PANELS = 6


@styled
def heatmap(
    grid: Drawable,
    variable: str = "alignment",
    *,
    x: str | None = None,
    y: str | None = None,
    kappa: float = KAPPA,
    ax: Panels = None,
    cmap: Colours = None,
    norm: Norm = None,
    xscale: str | None = None,
    yscale: str | None = None,
) -> Figure:
    """A sweep's final values over two of its axes, with one column for each algorithm.

    Further axes become rows of panels. Seeds do too if they are the only further axis and at most
    six; otherwise their median is shown, and a cell is marked if half of its seeds diverged. An axis
    of over 1,024 values is thinned. Values of both signs get two hues, which meet at 0.

    GD's panels show the edge above which a full matrix cannot rest at the optimum, and veil the
    reduced cells beyond it that were computed without a `perturbation`.

    Args:
        x, y: the axes; by default λ, or the first there is, across and η up.
        kappa: the constant of SpecGD's rate κ/√(d+λ). The theory's guarantee needs κ < 0.42.
        ax: one Axes for each panel.
    """
    grid, (variable,) = as_dataset(grid, [variable])
    return draw_heatmap(grid, variable, x, y, kappa, Look(ax, cmap, norm, xscale, yscale)).finish()


def draw_heatmap(grid: xr.Dataset, variable: str, x: str | None, y: str | None, kappa: float, look: Look) -> Canvas:
    ax, cmap, norm, xscale, yscale = look
    x, y, others, pooled = arrange(long_sizes(grid[variable]), numeric_dims(grid[variable]), x, y)
    plane = Plane(x, y, xscale, yscale)
    grid = drawable(grid, variable, plane, "at_edge")
    parts = [part for part, _ in combinations(grid, others + ["algorithm"] * ("algorithm" in grid.dims))]
    columns = long_sizes(grid[variable]).get("algorithm") or (2 if len(parts) == 4 else min(len(parts), 3))
    colours = colours_for(grid[variable], cmap, norm)

    canvas = Canvas(ax, len(parts), columns, (3.2, 2.9), sharex=True, sharey=True)
    for index, (panel, part) in enumerate(zip(canvas.panels, parts, strict=True)):
        settings = settings_at(part)
        canvas.entries |= draw_cells(panel, part, variable, plane, colours, pooled)
        canvas.entries |= draw_rates(panel, settings, x, y, kappa)
        if "at_edge" in part and part["at_edge"].any():
            canvas.entries[AT_EDGE] = fill_cells(panel, part, plane, plane.image(part["at_edge"] == 1), **_DOTTED)
        canvas.headings[panel] = describe({name: settings[name] for name in ("algorithm", *others) if name in settings})
        if index >= len(parts) - columns or not canvas.is_ours:
            panel.set_xlabel(label_of(x))
            panel.tick_params(labelbottom=True)
        if index % columns == 0 or not canvas.is_ours:
            panel.set_ylabel(label_of(y))
    settings, values = settings_at(grid), grid[variable]
    at_end = "settings" in settings and settings.get("step") in (None, settings.get("steps")) and x not in RECORDS
    is_final = at_end and y not in RECORDS and variable in (*OBSERVABLES, "sampled_loss") and not is_derived(values)
    label = "final " * is_final + variable_label(values) + ", median over seeds" * pooled
    bar = canvas.figure.colorbar(colours, ax=canvas.panels, label=label, pad=0.02, aspect=25)
    if has_codes(values):
        bar.set_ticks(values.attrs["flag_values"], labels=list(map(label_of, values.attrs["flag_meanings"].split())))
        bar.minorticks_off()
    canvas.title = caption(settings)
    return canvas


def arrange(
    sizes: Mapping[str, int], numeric: Sequence[str], x: str | None, y: str | None
) -> tuple[str, str, list[str], bool]:
    """The two axes, the axes that become rows, and whether seeds are pooled."""
    sizes = {dim: size for dim, size in sizes.items() if dim not in RECORDS or dim in (x, y)}
    numeric = [dim for dim in numeric if dim in sizes]
    for name, dim in (("x", x), ("y", y)):
        if dim is not None and (dim not in numeric or x == y):
            raise BadValue(f"{name}={dim!r} must be a numeric axis of the result, once: {', '.join(numeric)}")
    if len(numeric) < 2:
        raise BadValue(f"a heatmap needs two numeric axes, and this result has {numeric}; plot.curves draws one")
    free = sorted(
        (dim for dim in numeric if dim not in (x, y)),
        key=lambda dim: {"lam": 0, "eta": 1, "seed": 3}.get(dim, 2),
    )
    if y is None:
        y = "eta" if "eta" in free else free[0 if x else 1]
    x = x or next(dim for dim in free if dim != y)
    others = [dim for dim in sizes if dim not in (x, y, "algorithm")]
    pooled = "seed" in others and (len(others) > 1 or sizes["seed"] > _MOST_SEED_PANELS)
    others = [dim for dim in others if not (pooled and dim == "seed")]
    require_room(sizes, others + ["algorithm"] * ("algorithm" in sizes), _MOST_PANELS, "panels")
    return x, y, others, pooled
