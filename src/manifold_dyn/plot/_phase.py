"""One variable against another, along each run."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._errors import BadType, BadValue
from .._status import Status
from ._canvas import Canvas
from ._lines import MOST_LINES, Key
from ._scales import scale_values
from ._series import Drawable, as_dataset, long_sizes, record_dim, require_room, settings_at, status_of
from ._style import Colours, Norm, ink, styled
from ._words import title_of, variable_label

_MARKS: dict[str, dict[str, Any]] = {
    "start": {"marker": "o", "fillstyle": "none"},
    "end": {"marker": "o"},
    "last before it diverged": {"marker": "X"},
}


@styled
def phase(
    result: Drawable,
    x: str | xr.DataArray = "b",
    y: str = "a",
    *,
    ax: Axes | None = None,
    cmap: Colours = None,
    norm: Norm = None,
    xscale: str | None = None,
    yscale: str | None = None,
) -> Figure:
    """A phase portrait: the variable `y` against `x`, with a line for each run, from a ring to a dot.

    Two arrays may stand in the place of a result and its names, as in `phase(run.mass - run.a, run.loss)`.
    Colours and dashes are as in `curves`; the seeds of a cell share theirs.
    """
    result, names = _as_pair(result, x, y)
    across, up = xr.broadcast(*(result[name] for name in names))
    if (record := record_dim(across)) is None:
        raise BadValue("a phase portrait needs values over step or time; use simulate, or sweep with every=n")
    result = result.assign(dict(zip(names, (across, up), strict=True)))
    dims = [dim for dim in long_sizes(across) if dim not in (record, "seed")]
    require_room(long_sizes(across), dims, MOST_LINES, "lines")
    (panel,) = (canvas := Canvas(ax, 1, 1, (4.4, 3.4))).panels
    key, drawn, marks = Key(result, dims, cmap, norm, list(panel.lines)), [], []
    for part, point in key.lines:
        for at in range(part.sizes.get("seed", 1)):
            line, *ends = _draw_run(panel, part.isel(seed=at, missing_dims="ignore"), names, key.style(point))
            drawn.append((point, [line]))
            marks += ends
    scale_values(panel, "x", across, xscale, decades=10)
    scale_values(panel, "y", up, yscale, decades=10)
    panel.set(xlabel=variable_label(across), ylabel=variable_label(up))
    canvas.entries |= key.entries(drawn)
    canvas.note(marks)
    for label in canvas.entries.keys() & _MARKS.keys():
        canvas.entries[label] = Line2D([], [], linestyle="", color=ink(), markersize=5, **_MARKS[label])
    canvas.title = title_of(settings_at(result))
    return canvas.finish()


def _as_pair(result: Drawable, x: str | xr.DataArray, y: str) -> tuple[xr.Dataset, list[str]]:
    if isinstance(result, xr.DataArray) != isinstance(x, xr.DataArray):
        raise BadType("phase takes a Dataset and the names of two variables, or two DataArrays")
    if not isinstance(x, xr.DataArray):
        return as_dataset(result, [x, y])
    (first, (across,)), (second, (up,)) = (as_dataset(array, []) for array in (result, x))
    first, second = xr.align(first, second)
    name = up + " " * (up == across)
    differing = [key for key, coord in first.coords.items() if not coord.equals(second.coords.get(key))]
    both = first.assign({name: second[up].variable}).drop_vars([key for key in differing if key not in first.dims])
    return both, [across, name]


def _draw_run(panel: Axes, run: xr.Dataset, names: list[str], style: dict[str, Any]) -> list[Line2D]:
    x, y = (run[name].values.ravel() for name in names)
    lines, alive, status = panel.plot(x, y, **style), np.flatnonzero(np.isfinite(x + y)), status_of(run, names[0])
    diverged = status is not None and bool((status == int(Status.DIVERGED)).any())
    for at, label in zip((alive[:1], alive[-1:]), ("start", list(_MARKS)[1 + diverged]), strict=True):
        if at.size:
            lines += panel.plot(
                x[at], y[at], linestyle="", color=style["color"], markersize=5, label=label, **_MARKS[label]
            )
    return lines
