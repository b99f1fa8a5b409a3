"""Places a plot's legend where it covers no data: below a figure of ours, and inside or below a panel of the user's.

`_canvas` collects the entries.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, offset_copy

from ._labels import brief
from ._room import Room
from ._style import SMALLEST_FONT, is_default

Entries = Mapping[str, Artist]

_DASH_DOT_DASH = 17  # the length of that pattern, in line widths
_LABEL_INCHES = 0.5  # a layout engine may yet take this much from a panel, for its labels
_GAP_INCHES = 0.02
_COMPACT: dict[str, Any] = {
    "frameon": False,
    "borderaxespad": 0,
    "columnspacing": 0.8,
    "labelspacing": 0.2,
    "handlelength": 1.7,
    "handletextpad": 0.4,
}
_BELOW = "below the panel"  # the gid of a legend that we have put there


def entries_of(panel: Axes) -> dict[str, Artist]:
    """Return the entries of a panel's legend, or those that it would have."""
    legend = panel.get_legend()
    if legend is None:
        handles, labels = panel.get_legend_handles_labels()
    else:
        handles = cast(list[Artist], legend.legend_handles)
        labels = [text.get_text() for text in legend.texts]
    return dict(zip(labels, handles, strict=True))


def put_below_figure(figure: Figure, entries: Entries) -> None:
    """Put the legend below all panels, and make the figure taller by all its rows but one."""
    make = partial(figure.legend, loc="outside lower center", **_keywords(entries, mpl.rcParams["legend.fontsize"]))
    legend, rows = _in_fewest_rows(make, len(entries), 0.96 * figure.bbox.width)
    if is_default("figure.figsize"):
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi * (1 - 1 / rows))


def put_on_panels(panels: Sequence[Axes], entries: Entries, room: Room) -> tuple[Axes, float]:
    """Put the legend into the first panel if it covers nothing there, and else below the lowest.

    Returns:
        The panel that has the legend, and the pixels that it needs below itself, beyond those for an earlier legend.
    """
    first, lowest = panels[0], min(panels, key=lambda panel: round(panel.bbox.y0))
    earlier = lowest.get_legend()
    taken = earlier.get_window_extent().height if earlier and earlier.get_gid() == _BELOW else 0
    size = FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size()
    if is_default("legend.fontsize"):
        size = min(size, max(min(FontProperties(size="x-small").get_size(), room.largest_font - 1), SMALLEST_FONT))
    if not taken:
        # Unless `loc` is given, matplotlib warns that its search for the best place is slow.
        legend = first.legend(loc=mpl.rcParams["legend.loc"], **_keywords(entries, size))
        if not (is_default("legend.loc") and _covers_data(first, legend)):
            return first, 0
        legend.remove()
    box = _put_below_panel(lowest, {**entries_of(lowest), **entries} if taken else entries, size, room)
    return lowest, max(box.height - taken, -box.y0)


def _put_below_panel(panel: Axes, entries: Entries, size: float, room: Room) -> Bbox:
    """Put a compact legend below a panel's horizontal axis, and return its extent."""
    figure = cast(Figure, panel.figure.figure)  # the first may be a subfigure
    labels = panel.xaxis.get_tightbbox() or panel.bbox
    anchor = offset_copy(panel.transAxes, figure, y=min(labels.y0 - panel.bbox.y0, 0) / figure.dpi - _GAP_INCHES)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    keywords = {name: value for name, value in _COMPACT.items() if is_default(f"legend.{name}")}
    keywords |= _keywords(entries, size)
    if room.is_small:
        keywords["labels"] = [brief(label) for label in entries]
    legend, _ = _in_fewest_rows(
        partial(panel.legend, **place, **keywords), len(entries), 1.05 * room.inches * figure.dpi
    )
    legend.set_gid(_BELOW)
    return legend.get_window_extent()


def _keywords(entries: Entries, size: str | float) -> dict[str, Any]:
    """Return the keywords of a legend whose keys are long enough to tell a dash-dotted line from a solid one."""
    keywords: dict[str, Any] = {"handles": list(entries.values()), "labels": list(entries), "fontsize": size}
    widths = [
        key.get_linewidth() for key in entries.values() if isinstance(key, Line2D) and key.get_linestyle() == "-."
    ]
    if widths and is_default("legend.handlelength"):
        keywords["handlelength"] = _DASH_DOT_DASH * max(widths) / FontProperties(size=size).get_size()
    return keywords


def _in_fewest_rows(make: Callable[..., Legend], count: int, pixels: float) -> tuple[Legend, int]:
    """Make a legend of `count` entries in the fewest rows that fit this width, and return it and their number."""
    for rows in range(1, count):
        legend = make(ncols=math.ceil(count / rows))
        if legend.get_window_extent().width < pixels:
            return legend, rows
        legend.remove()
    return make(ncols=1), count


def _covers_data(panel: Axes, legend: Legend) -> bool:
    """Return whether a legend hides any cell, line or band of its panel, or would if the panel shrank a little."""
    if any(isinstance(artist, QuadMesh) for artist in panel.collections):
        return True
    box = legend.get_window_extent()
    margin = 2 * _LABEL_INCHES * panel.figure.dpi
    box = box.expanded(1 + margin / panel.bbox.width, 1 + margin / panel.bbox.height)
    if box.width > panel.bbox.width or box.height > panel.bbox.height:
        return True
    lines = [line.get_transform().transform_path(line.get_path()) for line in panel.lines]
    bands = [band.get_transform().transform_path(path) for band in panel.collections for path in band.get_paths()]
    return any(box.count_contains(path.vertices) or path.intersects_bbox(box, filled=False) for path in lines) or any(
        path.intersects_bbox(box) for path in bands
    )
