"""Lines: their colours and dashes, their bands over seeds, and the marks of divergence."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from .._status import Status
from ._canvas import is_in_view
from ._series import RECORDS, built_in_name, combinations, over_seeds, settings_at, status_of
from ._style import DASHES, Colours, Norm, ink, mapping, palette, usual_colour
from ._words import describe

MOST_LINES = 20
Point = Mapping[str, Any]


class Key:
    """One of the dimensions sets the dashes, and the others the colours; or, if it has more values, the reverse."""

    def __init__(
        self, result: xr.Dataset, dims: Sequence[str], cmap: Colours, norm: Norm, taken: Sequence[Line2D]
    ) -> None:
        """`taken` are the lines that the panel has already."""
        self.lines = combinations(result, dims)
        lead = sorted(dims, key=lambda dim: (dim != "algorithm", result.sizes[dim]))
        self._dashed, self._coloured = (lead[:1], lead[1:]) if len(dims) > 1 else ([], lead)
        if math.prod(result.sizes[dim] for dim in self._dashed) > math.prod(result.sizes[x] for x in self._coloured):
            self._dashed, self._coloured = self._coloured, self._dashed
        shades = [point for _, point in combinations(result, self._coloured)]
        self._colours = dict(zip(map(_values, shades), _colours(shades, cmap, norm, taken), strict=True))
        self._alone = {} if dims else {name: x for name, x in settings_at(result).items() if name == "algorithm"}
        self._is_added = bool(taken)
        patterns = [point for _, point in combinations(result, self._dashed or ["algorithm"] * (lead == ["algorithm"]))]
        self._patterned = list(patterns[0])
        self._dashes = dict(zip(map(_values, patterns), itertools.cycle(DASHES), strict=False))

    def style(self, point: Point) -> dict[str, Any]:
        return {
            "color": self._colours[_values(point, self._coloured)],
            "linestyle": self._dashes[_values(point, self._patterned)],
            "label": describe(point or self._alone) or None,
        }

    def entries(self, drawn: Sequence[tuple[Point, Sequence[Line2D]]]) -> dict[str, Line2D]:
        """Of the points of which something can be seen."""
        seen = [point for point, lines in drawn if any(map(is_in_view, lines))]
        found = {}
        for dims, point in itertools.product((self._dashed, self._coloured), seen):
            style = self.style(point)
            if self._dashed:
                style |= {"color": ink()} if dims is self._dashed else {"linestyle": "-"}
            shown = {dim: point[dim] for dim in dims} or (self._alone if self._is_added else {})
            found[describe(shown)] = Line2D([], [], **style)
        return {label: line for label, line in found.items() if label}


def _values(point: Point, dims: Sequence[str] | None = None) -> tuple[Any, ...]:
    return tuple(point[dim] for dim in (point if dims is None else dims))


def _colours(points: Sequence[Point], cmap: Colours, norm: Norm, taken: Sequence[Line2D]) -> list[Any]:
    if cmap is None and norm is None and len(points) <= len(palette()):
        usual = [usual_colour(built_in_name(point)) if len(point) == 1 else None for point in points]
        usual = [None if colour in usual[:at] else colour for at, colour in enumerate(usual)]
        used = [to_hex(line.get_color()) for line in taken]
        spare = iter(sorted((x for x in palette() if x not in usual), key=lambda x: used.count(to_hex(x))))
        return [colour or next(spare) for colour in usual]
    colours, values = mapping(cmap, norm), np.array([_values(point) for point in points])
    if norm is not None and values.shape[1] == 1 and values.dtype.kind in "fiu":
        return list(map(tuple, colours.to_rgba(values[:, 0])))
    if colours.cmap.N <= MOST_LINES:  # a list of distinct colours
        return [colours.cmap(at % colours.cmap.N) for at in range(len(points))]
    return list(map(tuple, colours.cmap(np.linspace(0.1, 0.9, len(points)))))


def draw_line(
    panel: Axes, x: Real[np.ndarray, " n"], values: xr.DataArray, banded: bool = True, **style: Any
) -> Line2D:
    """The median over seeds, in a band from their least to their greatest value."""
    banded = banded and "seed" in values.dims
    (line,) = panel.plot(x, (over_seeds(values, 0.5) if banded else values).values.ravel(), **style)
    if banded:
        low, high = (over_seeds(values, end).values.ravel() for end in (0, 1))
        panel.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def mark_divergence(
    panel: Axes, dim: str, x: Real[np.ndarray, " n"], result: xr.Dataset, name: str, colour: Any
) -> list[Line2D]:
    """A cross on the top edge wherever a run of this curve diverged; along a run, only where the first one did."""
    status = status_of(result, name)
    if status is None or not (flags := status == int(Status.DIVERGED)).any():
        return []
    at = x[flags.any([other for other in flags.dims if other != dim]).values][: 1 if dim in RECORDS else None]
    style = {"color": colour, "transform": panel.get_xaxis_transform(), "clip_on": False, "label": "diverged"}
    return panel.plot(at, np.ones(len(at)), "X", markersize=6, **style)
