"""Makes room for a plot's text on a panel of the user's: by smaller fonts, or by a shorter panel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.gridspec import SubplotSpec
from matplotlib.transforms import Bbox

from ._style import is_default

# A panel is small if it is narrower than the first, or if neither side reaches the second.
_NARROW_INCHES = 2.0
_SMALL_INCHES = 2.5
_SMALL_FONT = 7  # points


class Room(NamedTuple):
    """The room that a panel has for text."""

    inches: float  # its width
    is_small: bool

    @classmethod
    def of(cls, panel: Axes) -> "Room":
        width, height = (pixels / panel.figure.dpi for pixels in panel.bbox.size)
        return cls(width, width < _NARROW_INCHES or max(width, height) < _SMALL_INCHES)

    @property
    def largest_font(self) -> float:
        """Return the largest font that suits the panel. There is no limit if the user has chosen a size."""
        return _SMALL_FONT if self.is_small and is_default("font.size") else float("inf")


def shrink_labels(panel: Axes, size: float) -> None:
    """Make the labels of a panel's axes and ticks no larger than `size`, unless the user has chosen their sizes."""
    for name, axis in (("x", panel.xaxis), ("y", panel.yaxis)):
        if axis.label.get_fontproperties().get_size() > size:
            if is_default("axes.labelsize"):
                axis.label.set_fontsize(size)
                axis.labelpad = 1
            if is_default(f"{name}tick.labelsize"):
                axis.set_tick_params(which="both", labelsize=size, pad=1.5)


def shorten(panel: Axes, below: float = 0, above: float = 0) -> None:
    """Take so many pixels from the bottom and the top of a panel, in a figure that has no layout engine to do so."""
    if panel.figure.figure.get_layout_engine() is None and max(below, above) > 0:
        dpi = panel.figure.dpi
        locator = _Shortened(panel, panel.get_axes_locator(), max(below, 0) / dpi, max(above, 0) / dpi)
        panel.set_axes_locator(locator)  # type: ignore[arg-type]
        panel.get_tightbbox()  # which applies the locator


@dataclass(frozen=True)
class _Shortened:
    """An axes locator that leaves so many inches free. Unlike `set_position`, it survives a later `tight_layout`."""

    panel: Axes
    earlier: Callable[[Axes, RendererBase], Bbox] | None
    below: float
    above: float

    def __call__(self, panel: Axes, renderer: RendererBase) -> Bbox:
        box = self.earlier(panel, renderer) if self.earlier else panel.get_position(original=True)
        inch = panel.figure.dpi / panel.figure.bbox.height
        below, above = (min(inches * inch, 0.45 * box.height) for inches in (self.below, self.above))
        return Bbox.from_extents(box.x0, box.y0 + below, box.x1, box.y1 - above)

    def get_subplotspec(self) -> SubplotSpec | None:
        """Return the panel's place in its grid, which `tight_layout` asks a locator for."""
        return self.panel.get_subplotspec()
