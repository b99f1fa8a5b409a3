"""Variables over one axis, one line for each algorithm."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from .._errors import BadValue
from ._series import (
    built_in_name,
    combinations,
    draw_line,
    limit_log_range,
    long_sizes,
    mark_divergence,
    numeric_dims,
    require,
    require_room,
    settings_at,
    shared_legend,
)
from ._style import (
    ALGORITHM_COLOURS,
    COLOURS,
    DASHES,
    caption,
    describe,
    label_of,
    panel_grid,
    set_scale,
    spread_scale,
    styled,
    variable_label,
)

LOGARITHMIC = ("a", "b", "c", "mass", "loss", "sampled_loss")
_MOST_LINES = 20
_MOST_MARKERS = 40


@styled()
def curves(
    result: xr.Dataset, variables: str | Sequence[str] = ("loss", "alignment"), *, x: str | None = None
) -> Figure:
    """One panel for each variable over the axis `x`, with a line for each value of the other axes.

    `x` is by default the step or time, or else the longest axis. Seeds become bands around their median.
    """
    variables = [variables] if isinstance(variables, str) else list(variables)
    require(result, variables)
    if not variables:
        raise BadValue("variables is empty; name at least one, such as 'alignment'")
    x, across = arrange(long_sizes(result[variables[0]]), x)
    result = result.isel({dim: -1 for dim in ("step", "time") if dim in result.dims and dim != x})
    result = result.isel({x: slice(None, None, -(-result.sizes[x] // 100_000))}).sortby(x)
    lines = combinations(result, across)
    by_algorithm = all(list(point) == ["algorithm"] for point in lines)
    taken = {ALGORITHM_COLOURS.get(built_in_name(point)) for point in lines} if by_algorithm else set()
    spare = itertools.cycle([colour for colour in COLOURS if colour not in taken])

    figure, axes = panel_grid(1, len(variables), 3.3, 2.6, sharex=True)
    at = result[x].values
    for index, point in enumerate(lines):
        part = result.sel(point)
        colour = (by_algorithm and ALGORITHM_COLOURS.get(built_in_name(point))) or next(spare)
        style: dict[str, Any] = {
            "color": colour,
            "linestyle": DASHES[index % len(DASHES)],
            "label": describe(point) or None,
        }
        if len(at) <= _MOST_MARKERS:
            style |= {"marker": "o", "markersize": 3}
        for panel, name in zip(axes.flat, variables, strict=True):
            if x not in part[name].dims:
                raise BadValue(f"the variable {name!r} does not vary over {x!r}")
            thin = {"linewidth": 0.7, "linestyle": "-", "label": None} if name == "sampled_loss" and x == "step" else {}
            draw_line(panel, at, part[name], banded=x != "seed", **style | thin)
    for panel, name in zip(axes.flat, variables, strict=True):
        if name in LOGARITHMIC:
            limit_log_range(panel)
        elif name == "alignment":
            panel.set_ylim(-0.04, 1.04)
        elif "condition" in result[name].attrs:
            spread_scale(panel, result[name].values)
        if x not in ("step", "time"):
            set_scale(panel, "x", at)
        for line, point in zip(list(panel.lines), lines, strict=True):
            if x != "seed":
                mark_divergence(panel, x, at, result.sel(point), line.get_color())
        panel.set(xlabel=label_of(x), ylabel=variable_label(result[name]))
    settings = settings_at(result)
    name = describe({"algorithm": settings["algorithm"]}) if "algorithm" in settings else ""
    seeds = (
        f"; median and range of {result.sizes['seed']} seeds" if x != "seed" and result.sizes.get("seed", 0) > 1 else ""
    )
    figure.suptitle(", ".join(filter(None, [name, caption(settings, "steps" if x == "step" else "")])) + seeds)
    shared_legend(figure)
    return figure


def arrange(sizes: Mapping[str, int], x: str | None) -> tuple[str, list[str]]:
    """The horizontal axis, and the axes whose values each get a line."""
    numeric = numeric_dims(sizes)
    if x is None and numeric:
        x = max(numeric, key=lambda dim: (dim in ("step", "time"), dim != "seed", sizes[dim]))
    if x is None or x not in numeric:
        raise BadValue(f"x={x!r} must be a numeric axis with several values; this result has {numeric or 'none'}")
    across = [dim for dim in sizes if dim not in (x, "seed", "step", "time")]
    require_room(sizes, across, _MOST_LINES, "lines")
    return x, across
