"""Redraws a line as a band between its lower and upper envelope, where it oscillates too fast to be followed.

Such a line would fill a solid block, and hide the others. What is too fast depends on the scales and the size of the
panel, so all lengths here are in points on the page, and the plots call this last.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.lib.stride_tricks import sliding_window_view

_Columns = Float[np.ndarray, " columns"]  # one value for each point of the panel's width

OSCILLATION = "oscillation"
BAND_ALPHA = 0.18

_WINDOW = 13  # columns; a line is too fast if it crosses its own range `_CROSSINGS` times within so many
_CROSSINGS = 3.5
_LEAST_HEIGHT = 2.5  # of a band; a smaller oscillation only thickens its line
_TOUCH = 0.5  # a peak this close to the envelope is on it
_FAR = 1e5
_EDGE_WIDTH = 0.65  # as a share of the line's
_DASHES_OVER_EDGES = ((0, (4, 4)), (0, (1.5, 6.5)))  # for an edge that lies on one earlier edge, and on more


def draw_envelopes(panel: Axes, lines: Iterable[Line2D]) -> dict[str, Patch]:
    """Replace the fast stretches of these lines by bands, and return the legend's entry if there are any.

    The lines must run from left to right, and the panel must have its final scales and limits.
    """
    panel.autoscale_view()  # matplotlib works out the limits only when they are asked for
    earlier_edges: list[_Columns] = []
    for line in lines:
        _draw_envelope(panel, line, earlier_edges)
    return {OSCILLATION: Patch(facecolor=("0.5", 2 * BAND_ALPHA), edgecolor="0.5")} if earlier_edges else {}


def _draw_envelope(panel: Axes, line: Line2D, earlier_edges: list[_Columns]) -> None:
    """Redraw one line, and add the heights of its edges to `earlier_edges`."""
    x, y = np.array(line.get_xydata(), float).T
    across, up = (panel.transData.transform(np.c_[x, y]) - panel.bbox.min).T * 72 / panel.figure.dpi
    width, height = (pixels * 72 / panel.figure.dpi for pixels in panel.bbox.size)
    shown = np.flatnonzero(np.isfinite(y) & ~np.isnan(up) & (across > -1) & (across < width + 1))
    if len(shown) < 2 * _CROSSINGS:
        return
    columns = across[shown].clip(0, width).astype(int)
    heights = up[shown].clip(-_LEAST_HEIGHT, height + _LEAST_HEIGHT)  # a log axis has 0 infinitely far below
    count = int(width) + 1
    is_fast = _is_fast(columns, heights, count)
    if not is_fast.any():
        return

    unclipped = up[shown].clip(-_FAR, _FAR)
    touching = [_on_upper_envelope(columns, sign * unclipped, count) for sign in (-1, 1)]
    low, high = (np.interp(across[shown], across[shown[on]], heights[on]) for on in touching)
    in_band = is_fast[columns] & (high - low > _LEAST_HEIGHT)
    for start, end in np.flatnonzero(np.diff(in_band, prepend=False, append=False)).reshape(-1, 2):
        if columns[end - 1] - columns[start] < _WINDOW:  # so narrow a block hides nothing
            in_band[start:end] = False
    if not in_band.any():
        return
    # A band reaches one record further on each side, to meet the line. Its corners are its ends and its peaks.
    reach = in_band | np.r_[in_band[1:], False] | np.r_[False, in_band[:-1]]
    is_corner = np.diff(reach, prepend=False) | np.diff(reach, append=False)
    is_corner[np.concatenate(touching)] = True
    corners = shown[is_corner]
    bounds = [
        np.where(reach[is_corner], _between(panel, x[corners], x[shown[on]], y[shown[on]]), np.nan) for on in touching
    ]
    panel.fill_between(x[corners], bounds[0], bounds[1], color=line.get_color(), alpha=BAND_ALPHA, linewidth=0)
    for bound, edge in zip(bounds, (low, high), strict=True):
        by_column = np.full(count, np.nan)
        by_column[columns[in_band]] = edge[in_band]
        (drawn,) = panel.plot(x[corners], bound, color=line.get_color(), linewidth=_EDGE_WIDTH * line.get_linewidth())
        hidden = _count_hidden(by_column, earlier_edges)
        drawn.set_linestyle(_DASHES_OVER_EDGES[min(hidden, 2) - 1] if hidden else line.get_linestyle())
        earlier_edges.append(by_column)
    y[shown[in_band]] = np.nan
    line.set_ydata(y)


def _is_fast(
    columns: Int[np.ndarray, " records"], heights: Float[np.ndarray, " records"], count: int
) -> Bool[np.ndarray, " columns"]:
    """Return for each column whether it lies in a window within which the line goes up and down too often."""
    travel = _over_windows(np.sum, np.bincount(columns[1:], abs(np.diff(heights)), count), 0)
    top, bottom = (_over_windows(np.max, _maxima(columns, sign * heights, count), -np.inf) for sign in (1, -1))
    extent = top + bottom
    is_crowded = (extent > _LEAST_HEIGHT) & (travel > _CROSSINGS * extent)
    return sliding_window_view(is_crowded, _WINDOW).max(axis=1)


def _on_upper_envelope(
    columns: Int[np.ndarray, " records"], values: Float[np.ndarray, " records"], count: int
) -> Int[np.ndarray, " touching"]:
    """Return the indices of the records on the upper envelope, at most one for each column.

    The envelope is the morphological closing, which fills valleys narrower than a window and keeps any steady trend.
    """
    maxima = _maxima(columns, values, count)
    closing = sliding_window_view(_over_windows(np.max, maxima, -np.inf), _WINDOW).min(axis=1)
    touching = np.flatnonzero((values == maxima[columns]) & (values >= closing[columns] - _TOUCH))
    return touching[np.unique(columns[touching], return_index=True)[1]]


def _maxima(columns: Int[np.ndarray, " records"], values: Float[np.ndarray, " records"], count: int) -> _Columns:
    maxima = np.full(count, -np.inf)
    np.maximum.at(maxima, columns, values)
    return maxima


def _over_windows(reduce: Callable[..., _Columns], values: _Columns, padding: float) -> Float[np.ndarray, " windows"]:
    """Reduce the values in each window that holds at least one column."""
    return reduce(sliding_window_view(np.pad(values, _WINDOW - 1, constant_values=padding), _WINDOW), axis=1)


def _between(
    panel: Axes, x: Float[np.ndarray, " n"], known_x: Float[np.ndarray, " known"], known_y: Float[np.ndarray, " known"]
) -> Float[np.ndarray, " n"]:
    """Interpolate along the straight lines that the panel draws between the known points."""
    horizontal, vertical = panel.xaxis.get_transform(), panel.yaxis.get_transform()
    scaled = np.interp(horizontal.transform(x), horizontal.transform(known_x), vertical.transform(known_y))
    return vertical.inverted().transform(scaled)


def _count_hidden(edge: _Columns, earlier_edges: Sequence[_Columns]) -> int:
    """Count the earlier edges that this one would hide for most of its length."""
    return sum(np.sum(abs(edge - earlier) < 1) > 0.5 * np.isfinite(edge).sum() for earlier in earlier_edges)
