"""Takes ticks off a horizontal axis whose labels would run together. `_canvas` does so for every panel.

matplotlib allows each label the width of three letters, which is too little for 0.0025 or 3 × 10⁻³.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, Locator, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

# These two are shares of the font's size.
_GAP = 0.5  # between two labels
_DIGIT_WIDTH = 0.6


class _SpacedLocator(Locator):
    """Takes the ticks of a linear locator, or fewer if their labels need more room.

    It decides whenever the figure is drawn, since a layout engine changes the panel's width and so the ticks.
    """

    def __init__(self, panel: Axes, usual: AutoLocator) -> None:
        self._panel = panel
        self._usual = usual

    def __call__(self) -> Sequence[float]:
        ticks = self._usual()
        for intervals in (5, 4, 3, 2):
            if len(ticks) < 2 or self._labels_fit(ticks):
                break
            ticks = MaxNLocator(intervals, steps=[1, 2, 5, 10]).tick_values(*self._panel.xaxis.get_view_interval())
        return ticks

    def _labels_fit(self, ticks: Sequence[float]) -> bool:
        axis = self._panel.xaxis
        labels = axis.get_major_formatter().format_ticks(list(ticks))
        digits = max(sum(map(str.isdigit, label)) + label.count(".") / 2 for label in labels)
        font_size = axis.majorTicks[0].label1.get_fontproperties().get_size()
        pixels = self._panel.get_xaxis_transform().transform([(tick, 0) for tick in ticks])[:, 0]
        spacing = np.nanmin(abs(np.diff(pixels))) * 72 / self._panel.figure.dpi
        return bool(spacing >= (_DIGIT_WIDTH * digits + _GAP) * font_size)

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        return self._usual.tick_values(vmin, vmax)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self._usual.view_limits(vmin, vmax)

    def set_params(self, **params: Any) -> None:
        self._usual.set_params(**params)


def spread_ticks(panel: Axes) -> None:
    """Label fewer ticks of the horizontal axis if they are crowded. Ticks that were placed by hand stay."""
    axis = panel.xaxis
    if type(axis.get_major_locator()) is LogLocator:
        low, high = sorted(axis.get_view_interval())
        if high < 100 * low and _is_crowded(panel):  # a wider axis has only its decades labelled
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(3))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    elif type(locator := axis.get_major_locator()) is AutoLocator:
        axis.set_major_locator(_SpacedLocator(panel, locator))


def _is_crowded(panel: Axes) -> bool:
    low, high = sorted(panel.get_xlim())
    labels = [label for label in panel.get_xticklabels(which="both") if label.get_text()]
    shown = [label for label in labels if low <= label.get_position()[0] <= high]
    if len(shown) < 2:
        return False
    gap = _GAP * shown[0].get_fontproperties().get_size() * panel.figure.dpi / 72
    boxes = sorted((label.get_window_extent() for label in shown), key=lambda box: box.x0)
    return any(right.x0 - left.x1 < gap for left, right in itertools.pairwise(boxes))
