"""Redraws a line as a band between its lower and upper envelope, where it oscillates too fast to be followed.

Such a line would fill a solid block, and hide the others. What is too fast depends on the scales and the size of the
panel, so all lengths here are in points on the page, and the plots call this last.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.lib.stride_tricks import sliding_window_view

from ._overlaps import on_page, stretches_of, widen_hidden

_Columns = Float[np.ndarray, " columns"]  # one value for each point of the panel's width

OSCILLATION = "oscillation"
BAND_ALPHA = 0.18

_WINDOW = 13  # columns; a line is too fast if it crosses its own range `_CROSSINGS` times within so many
_CROSSINGS = 3.5
_LEAST_HEIGHT = 2.5  # of a band; a smaller oscillation only thickens its line
_TOUCH = 0.5  # a peak this close to the envelope is on it
_FAR = 1e5  # stands for the infinite distance at which a log axis has 0, so that heights can be compared
_EDGE_WIDTH = 0.65  # as a share of the line's


class _Records(NamedTuple):
    """The finite records of a line that lie within the width of its panel."""

    indices: Int[np.ndarray, " records"]  # into the line's data
    x: Float[np.ndarray, " records"]
    y: Float[np.ndarray, " records"]
    across: Float[np.ndarray, " records"]  # on the page, as is `up`
    up: Float[np.ndarray, " records"]
    columns: Int[np.ndarray, " records"]


class _Band(NamedTuple):
    """Where a line is too fast to follow. Both fields refer to its `_Records`."""

    covers: Bool[np.ndarray, " records"]
    peaks: list[Int[np.ndarray, " touching"]]  # the records on the lower envelope, and those on the upper


def draw_envelopes(panel: Axes, lines: Sequence[Line2D], widens_lines: bool = False) -> dict[str, Patch]:
    """Replace the fast stretches of these lines by bands, and return the legend's entry if there are any.

    The lines must run from left to right, and the panel must have its final scales and limits. An edge that lies under
    another is widened, and with `widens_lines` so is a line.
    """
    panel.autoscale_view()  # matplotlib works out the limits only when they are asked for
    edges = []
    for line in lines:
        records = _records_of(panel, line)
        if (band := _find_band(panel, records)) is not None:
            edges += _draw_band(panel, line, records, band)
    widen_hidden(panel, [*lines, *edges] if widens_lines else edges)
    return {OSCILLATION: Patch(facecolor=("0.5", 2 * BAND_ALPHA), edgecolor="0.5")} if edges else {}


def _size_of(panel: Axes) -> Float[np.ndarray, " 2"]:
    return np.array(panel.bbox.size) * 72 / panel.figure.dpi


def _records_of(panel: Axes, line: Line2D) -> _Records:
    x, y = np.array(line.get_xydata(), float).T
    across, up = on_page(panel, line)
    width, _ = _size_of(panel)
    shown = np.flatnonzero(~np.isnan(up) & (across > -1) & (across < width + 1))
    columns = across[shown].clip(0, width).astype(int)
    return _Records(shown, x[shown], y[shown], across[shown], up[shown].clip(-_FAR, _FAR), columns)


def _find_band(panel: Axes, records: _Records) -> _Band | None:
    """Return the band that should replace a line's fast stretches, or None if all of it can be followed."""
    if len(records.indices) < 2 * _CROSSINGS:
        return None
    width, height = _size_of(panel)
    columns, count = records.columns, int(width) + 1
    heights = records.up.clip(-_LEAST_HEIGHT, height + _LEAST_HEIGHT)  # a swing outside the panel hides nothing
    is_fast = _is_fast(columns, heights, count)
    if not is_fast.any():
        return None
    peaks = [_on_upper_envelope(columns, sign * records.up, count) for sign in (-1, 1)]
    low, high = (np.interp(records.across, records.across[on], heights[on]) for on in peaks)
    covers = is_fast[columns] & (high - low > _LEAST_HEIGHT)
    for start, stop in stretches_of(covers):
        if columns[stop - 1] - columns[start] < _WINDOW:  # so narrow a block hides nothing
            covers[start:stop] = False
    return _Band(covers, peaks) if covers.any() else None


def _draw_band(panel: Axes, line: Line2D, records: _Records, band: _Band) -> list[Line2D]:
    """Draw a band in the style of its line, cut the line where the band covers it, and return the two edges."""
    # A band reaches one record further on each side, to meet the line. Its corners are its ends and its peaks.
    reach = band.covers | np.r_[band.covers[1:], False] | np.r_[False, band.covers[:-1]]
    is_corner = np.diff(reach, prepend=False) | np.diff(reach, append=False)
    is_corner[np.concatenate(band.peaks)] = True
    x = records.x[is_corner]
    low, high = (
        np.where(reach[is_corner], _between(panel, x, records.x[on], records.y[on]), np.nan) for on in band.peaks
    )
    colour, alpha = line.get_color(), line.get_alpha()
    panel.fill_between(x, low, high, color=colour, alpha=BAND_ALPHA * (alpha or 1), linewidth=0)
    y = np.array(line.get_ydata(), float)
    y[records.indices[band.covers]] = np.nan
    line.set_ydata(y)
    width, dashes = _EDGE_WIDTH * line.get_linewidth(), line.get_linestyle()
    return panel.plot(x, low, x, high, color=colour, alpha=alpha, linewidth=width, linestyle=dashes, zorder=line.zorder)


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
