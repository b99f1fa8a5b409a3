"""Widens a line wherever later ones lie on it, so that its colour shows on both sides of them.

`_envelope` calls this last, for the edges of its bands and for a run's coefficients, which are often equal. All lengths
are in points on the page.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

_RIM_WIDTH = 1.0  # what shows of a hidden line on each side
_MAX_RIMS = 2  # three lines on each other can be told apart, and more would make a blot
_LEAST_LENGTH = 6  # across the panel; lines that only cross meet for less
_RIM_ZORDER = 1.9  # just under the lines


def on_page(panel: Axes, line: Line2D) -> Float[np.ndarray, "2 n"]:
    """Return how far across and how far up a line's vertices lie, in points from the panel's lower left corner."""
    vertices = np.array(line.get_xydata(), float)
    is_gap = ~np.isfinite(vertices[:, 1])
    vertices[is_gap, 1] = 1  # the transform would make the position across NaN too
    pixels = panel.transData.transform(vertices) - panel.bbox.min
    pixels[is_gap, 1] = np.nan
    return pixels.T * 72 / panel.figure.dpi


def stretches_of(mask: Bool[np.ndarray, " n"]) -> Int[np.ndarray, "stretches 2"]:
    """Return the start and the stop, as in a slice, of each stretch of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def widen_hidden(panel: Axes, lines: Sequence[Line2D]) -> None:
    """Draw a wider stroke under the hidden stretches of these lines, which are in the order of drawing."""
    for index, line in enumerate(lines):
        covers = [later for later in lines[index + 1 :] if _can_hide(later, line)]
        if not covers:
            continue
        across, _ = on_page(panel, line)
        depths = np.sum([_lies_under(panel, line, cover) for cover in covers], axis=0)
        vertices = np.array(line.get_xydata(), float)
        for depth in range(1, _MAX_RIMS + 1):
            hidden = [
                vertices[start:stop]
                for start, stop in stretches_of(depths >= depth)
                if across[stop - 1] - max(across[start], 0) >= _LEAST_LENGTH
            ]
            if hidden:
                width = line.get_linewidth() + 2 * depth * _RIM_WIDTH
                rim = LineCollection(hidden, colors=line.get_color(), linewidths=width, zorder=_RIM_ZORDER)
                panel.add_collection(rim, autolim=False)


def _can_hide(later: Line2D, line: Line2D) -> bool:
    """Return whether a line is solid and opaque, and has another colour than an earlier one."""
    return later.get_linestyle() == "-" and later.get_alpha() is None and later.get_color() != line.get_color()


def _lies_under(panel: Axes, line: Line2D, cover: Line2D) -> Bool[np.ndarray, " n"]:
    """Return for each vertex of a line whether it lies within the stroke of another."""
    across, up = on_page(panel, line)
    cover_across, cover_up = on_page(panel, cover)
    with np.errstate(invalid="ignore"):  # a log axis can put 0 infinitely far away
        distance = up - np.interp(across, cover_across, cover_up, left=np.nan, right=np.nan)
        return abs(distance) < cover.get_linewidth() / 2
