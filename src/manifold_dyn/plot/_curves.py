"""Variables over one axis."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from .._errors import BadValue
from ._canvas import Canvas, Look, Panels, is_one
from ._lines import MOST_LINES, Key, draw_line, mark_divergence
from ._scales import scale_axis, scale_values, set_scale
from ._series import RECORDS, Drawable, as_dataset, long_sizes, numeric_dims, require_room, settings_at
from ._style import Colours, Norm, styled
from ._words import label_of, title_of, variable_label

_USUAL = ("loss", "alignment")
_MOST_MARKERS = 40
_MOST_POINTS = 100_000


@styled
def curves(
    result: Drawable,
    variables: str | Sequence[str] = _USUAL,
    *,
    x: str | None = None,
    ax: Panels = None,
    cmap: Colours = None,
    norm: Norm = None,
    xscale: str | None = None,
    yscale: str | None = None,
) -> Figure:
    """One panel for each variable over the axis `x`, with a line for each value of the other axes.

    `x` is by default the step or time, or else the longest axis. Seeds become bands around their median. With
    several other axes, the dashes follow one, and the colours the rest.

    Args:
        ax: one Axes for each variable. On a single one the default is the loss alone.
        cmap, norm: for the colours of the lines; a norm places them by the values of their axis.
    """
    names = [variables] if isinstance(variables, str) else list(variables)
    names = names[:1] if variables is _USUAL and is_one(ax) else names
    return draw_curves(*as_dataset(result, names), x, Look(ax, cmap, norm, xscale, yscale)).finish()


def draw_curves(result: xr.Dataset, names: list[str], x: str | None, look: Look) -> Canvas:
    ax, cmap, norm, xscale, yscale = look
    if not names:
        raise BadValue("variables is empty; name at least one, such as 'alignment'")
    x, across = arrange(long_sizes(result[names[0]]), numeric_dims(result[names[0]]), x)
    result = result.isel({dim: -1 for dim in RECORDS if dim in result.dims and dim != x})
    result = result.isel({x: slice(None, None, -(-result.sizes[x] // _MOST_POINTS))}).sortby(x)
    at, drawn, crosses = result[x].values, [], []
    for name in names:
        if x not in result[name].dims:
            raise BadValue(f"the variable {name!r} does not vary over {x!r}")
        for dim in long_sizes(result[name]).keys() - {x, "seed", *across}:
            raise BadValue(f"the variable {name!r} also varies over {dim!r}; draw it by itself, or name it first")

    canvas = Canvas(ax, len(names), len(names), (3.3, 2.6), sharex=True)
    key = Key(result, across, cmap, norm, list(canvas.panels[0].lines))
    for panel, name in zip(canvas.panels, names, strict=True):
        own: dict[str, Any] = {"marker": "o", "markersize": 3} if len(at) <= _MOST_MARKERS else {}
        own |= {"linewidth": 0.7} if name == "sampled_loss" and x == "step" else {}
        lines = [draw_line(panel, at, part[name], x != "seed", **key.style(point) | own) for part, point in key.lines]
        if x not in RECORDS:
            scale_axis(panel, "x", at, xscale)
        elif xscale:
            set_scale(panel, "x", xscale)
        scale_values(panel, "y", result[name], yscale)
        for line, (part, point) in zip(lines, key.lines, strict=True):
            marks = mark_divergence(panel, x, at, part, name, line.get_color())
            drawn.append((point, [line, *marks]))
            crosses += marks
        panel.set(xlabel=label_of(x), ylabel=variable_label(result[name]))
    canvas.entries |= key.entries(drawn)
    canvas.note(crosses)
    seeds = result[names[0]].sizes.get("seed", 0) * (x != "seed")
    canvas.title = title_of(settings_at(result), "steps" if x == "step" else "", seeds=seeds)
    return canvas


def arrange(sizes: Mapping[str, int], numeric: Sequence[str], x: str | None) -> tuple[str, list[str]]:
    """The horizontal axis, and the axes whose values each get a line."""
    if x is None and numeric:
        x = max(numeric, key=lambda dim: (dim in RECORDS, dim != "seed", sizes[dim]))
    if x is None or x not in numeric:
        raise BadValue(f"x={x!r} must be a numeric axis with several values; this result has {numeric or 'none'}")
    across = [dim for dim in sizes if dim not in (x, "seed", *RECORDS)]
    require_room(sizes, across, MOST_LINES, "lines")
    return x, across
