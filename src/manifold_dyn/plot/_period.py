"""The scales for a run's `period`, which is a whole number, or NaN if the run's last steps do not repeat."""

import math

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap
from matplotlib.ticker import MaxNLocator, ScalarFormatter

NO_PERIOD = "no period"
NO_PERIOD_COLOUR = "#F6D7B0"

_MAX_CLASSES = 10


class PeriodNorm(BoundaryNorm):
    """The norm of `period_colours`. Its class tells it from a norm of the user's, whose ticks must stay."""


def period_colours(periods: xr.DataArray, cmap: Colormap) -> tuple[Colormap, PeriodNorm]:
    """Return a colour for each period that occurs, or, if they are many, for 1 to 4 and for each doubling after."""
    ends = _class_ends(periods)
    count = len(ends)
    indices = np.arange(count) % cmap.N if cmap.N <= 2 * _MAX_CLASSES else np.linspace(0, 1, count)
    return ListedColormap(cmap(indices)), PeriodNorm(np.r_[0, ends] + 0.5, count)


def label_periods(bar: Colorbar, periods: xr.DataArray) -> None:
    """Write beside each colour of `period_colours` the periods that have it."""
    ends = _class_ends(periods)
    starts = np.r_[0, ends[:-1]] + 1
    found = _occurring(periods)
    labels = [
        f"{start:.0f}–{end:.0f}" if len(found) > _MAX_CLASSES and start < end else f"{end:.0f}"
        for start, end in zip(starts, ends, strict=True)
    ]
    bar.set_ticks(list((starts + ends) / 2), labels=["1 (at rest)" if label == "1" else label for label in labels])
    bar.minorticks_off()


def scale_for_period(panel: Axes, periods: xr.DataArray) -> None:
    """Give the vertical axis whole numbers, and room at the top for the marks of runs without a period."""
    longest = _occurring(periods)[-1]
    if longest > 8:
        panel.set_yscale("log", base=2)
        panel.yaxis.set_major_formatter(ScalarFormatter())
        panel.set_ylim(0.8, 1.6 * longest)
    else:
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set_ylim(0.5, longest + 0.9)


def _occurring(periods: xr.DataArray) -> Float[np.ndarray, " n"]:
    found = np.unique(periods.values[np.isfinite(periods.values)])
    return found if found.size else np.ones(1)


def _class_ends(periods: xr.DataArray) -> Float[np.ndarray, " classes"]:
    """Return the longest period of each colour."""
    found = _occurring(periods)
    if len(found) <= _MAX_CLASSES:
        return found
    return np.r_[1, 2, 3, 2.0 ** np.arange(2, math.ceil(math.log2(found[-1])) + 1)]
