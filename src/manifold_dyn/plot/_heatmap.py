"""Final values over two axes."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from .._errors import BadValue
from ._cells import COLOUR_MAP, draw_cells, drawable, norm_of
from ._rates import KAPPA, draw_rates
from ._series import (
    combinations,
    long_sizes,
    numeric_dims,
    record_dim,
    require,
    require_room,
    settings_at,
)
from ._style import caption, describe, label_of, panel_grid, styled, variable_label

_MOST_PANELS = 36
_MOST_SEED_PANELS = 6


@styled()
def heatmap(
    grid: xr.Dataset,
    variable: str = "alignment",
    *,
    x: str | None = None,
    y: str | None = None,
    kappa: float = KAPPA,
) -> Figure:
    """A sweep's final values over two of its axes, with one column for each algorithm.

    Further axes become rows of panels. Seeds do too if they are the only further axis and at most
    six; otherwise their median is shown, and a cell is marked if half of its seeds diverged. An axis
    of over 1,024 values is thinned.

    GD's panels show the edge above which a full matrix cannot rest at the optimum, and veil the
    reduced cells beyond it that were computed without a `perturbation`.

    Args:
        x, y: the axes; by default λ, or the first there is, across and η up.
        kappa: the constant of SpecGD's rate κ/√(d+λ). The theory's guarantee needs κ < 0.42.
    """
    require(grid, [variable])
    x, y, others, pooled = arrange(long_sizes(grid[variable]), x, y)
    record, grid = record_dim(grid[variable]), drawable(grid, variable, x, y)
    across = ["algorithm"] if "algorithm" in grid.dims else []
    panels = panels_of(grid, others)
    columns = grid.sizes["algorithm"] if across and grid.sizes["algorithm"] > 1 else _columns_for(len(panels))

    figure, axes = panel_grid(-(-len(panels) // columns), columns, 3.2, 2.9, sharex=True, sharey=True)
    norm = norm_of(grid[variable])
    legend: dict[str, Any] = {}
    for index, (panel, point) in enumerate(zip(axes.flat, panels, strict=False)):
        part = grid.sel(point)
        settings = settings_at(part)
        legend |= draw_cells(panel, part, variable, x, y, norm, pooled)
        legend |= draw_rates(panel, settings, x, y, kappa)
        panel.set_title(describe({n: settings[n] for n in ("algorithm", *others) if n in settings}))
        if index >= len(panels) - columns:
            panel.set_xlabel(label_of(x))
            panel.tick_params(labelbottom=True)
        if index % columns == 0:
            panel.set_ylabel(label_of(y))
    for spare in axes.flat[len(panels) :]:
        spare.set_visible(False)
    settings = settings_at(grid)
    at_end = settings.get("step") in (None, settings.get("steps")) and record not in (x, y)
    is_a_time = variable.startswith(("t1", "t2", "departure")) or "condition" in grid[variable].attrs
    final = "final " if at_end and not is_a_time else ""
    bar = figure.colorbar(
        ScalarMappable(norm, COLOUR_MAP),
        ax=axes,
        label=final + variable_label(grid[variable]) + ", median over seeds" * pooled,
        pad=0.02,
        aspect=25,
    )
    if meanings := grid[variable].attrs.get("flag_meanings"):
        bar.set_ticks(grid[variable].attrs["flag_values"], labels=[label_of(word) for word in meanings.split()])
        bar.minorticks_off()
    figure.suptitle(caption(settings))
    if legend:
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=min(len(legend), 2 * columns))
    return figure


def _columns_for(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)


def panels_of(grid: xr.Dataset, others: list[str]) -> list[dict[str, Any]]:
    return combinations(grid, others + ["algorithm"] * ("algorithm" in grid.dims))


def arrange(sizes: Mapping[str, int], x: str | None, y: str | None) -> tuple[str, str, list[str], bool]:
    """The two axes, the axes that become rows, and whether seeds are pooled."""
    sizes = {dim: size for dim, size in sizes.items() if dim not in ("step", "time") or dim in (x, y)}
    numeric = numeric_dims(sizes)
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
