"""The panels that a plot draws on, with their titles and the legend.

A `Canvas` makes a figure of its own or takes the user's `ax`, so that the plots need not care which. A plot draws on
`Canvas.panels`, fills in the titles and the legend's entries, and returns `Canvas.finish()`.
"""

import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from .._errors import BadType, BadValue
from ._labels import escape, join_nonempty
from ._legend import entries_of, put_below_figure, put_on_panels
from ._room import Room, shorten, shrink_labels
from ._style import Cmap, Norm, is_default, our_style
from ._ticks import spread_ticks
from ._title import fit, phrases, wrap

Panels = Axes | Sequence[Axes] | np.ndarray | None

_GIVEN_TITLE = "given as title"  # a gid, which `_EarlierContent.of` explains


@dataclass(frozen=True)
class PlotOptions:
    """The arguments that the public plot functions share."""

    ax: Panels
    cmap: Cmap
    norm: Norm
    xscale: str | None
    yscale: str | None
    title: str | bool
    legend: bool

    def __post_init__(self) -> None:
        if not isinstance(self.title, str | bool | np.bool_):
            raise BadType(f"title must be True, False or a text, not {self.title!r}")
        if not isinstance(self.legend, bool | np.bool_):
            raise BadType(f"legend must be True or False, not {self.legend!r}")


class PaperFigure(Figure):
    """A figure that saves in our style and shows in a notebook, without pyplot."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with our_style():
            super().savefig(*args, **kwargs)

    def suptitle(self, t: str, **kwargs: Any) -> Text:
        return super().suptitle(wrap(t, self.get_figwidth(), mpl.rcParams["figure.titlesize"]), **kwargs)

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, so that `pyplot.show()` waits for it too."""
        if self.canvas.manager is None:
            from matplotlib import pyplot

            pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        super().show(warn)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


class _EarlierContent(NamedTuple):
    """What a panel of the user's held before the plot was drawn on it."""

    title: str
    is_title_the_users: bool  # they have set it, changed ours, or given it as `title`
    has_our_plot: bool
    legend: dict[str, Artist]
    room: Room  # before a colour bar has taken any

    @classmethod
    def of(cls, panel: Axes) -> "_EarlierContent":
        """Read a panel. The gid of its title tells what an earlier plot of ours has done:

        - None: there was no such plot, or it left the user's title alone.
        - `_GIVEN_TITLE`: it set the text that the user gave as `title`.
        - Any other text: it set that text, which lists the settings. A title that differs has been changed since.
        """
        title, gid = panel.get_title(), panel.title.get_gid()
        return cls(title, title not in ("", gid), gid is not None, entries_of(panel), Room.of(panel))


class Canvas:
    """The panels of one plot, and the titles and legend that `finish` will add to them."""

    def __init__(
        self,
        options: PlotOptions,
        count: int,
        columns: int,
        panel_inches: tuple[float, float],
        groups: int = 1,
        **subplot_options: Any,
    ) -> None:
        """Take `groups` times `count` panels from the user's `ax`, or make a figure with them.

        Each group of several panels starts a new row. `subplot_options` go to `Figure.subplots`.
        """
        self.owns_figure = options.ax is None
        self.title = ""
        self.panel_titles: dict[Axes, str] = {}
        self.legend: dict[str, Artist] = {}
        self._options = options
        self._bars: list[Axes] = []
        if options.ax is not None:
            self.panels: list[Axes] = _checked_panels(options.ax, groups * count)
            self.figure: Figure = self.panels[0].figure.figure  # the first may be a subfigure
            self._earlier = [_EarlierContent.of(panel) for panel in self.panels]
            return
        if count == 1:
            count, groups = groups, 1
        rows = groups * math.ceil(count / columns)
        width, height = panel_inches
        inches = max(5.4, width * columns + 1.0), height * rows + 0.8
        self.figure = PaperFigure(figsize=inches if is_default("figure.figsize") else None, layout="constrained")
        panels = self.figure.subplots(rows, columns, squeeze=False, **subplot_options).reshape(groups, -1)
        self.panels = list(panels[:, :count].flat)
        for spare in panels[:, count:].flat:
            spare.set_visible(False)

    def add_colour_bar(
        self, colours: ScalarMappable, panels: Sequence[Axes], label: str, pad: float = 0.02, extend: str | None = None
    ) -> Colorbar:
        """Draw a colour bar beside some panels. `pad` and `extend` are matplotlib's."""
        # Only beside a single Axes, not a list of one, does matplotlib make a bar that `tight_layout` can move.
        parents = panels[0] if len(panels) == 1 else list(panels)
        bar = self.figure.colorbar(colours, ax=parents, label=label, pad=pad, aspect=25, extend=extend)
        self._bars.append(bar.ax)
        return bar

    def add_to_legend(self, artists: Iterable[Artist]) -> None:
        """Add those of the artists that have a label and are in view. Call it after the limits are set."""
        for artist in artists:
            label = str(artist.get_label())
            if not label.startswith("_") and is_in_view(artist):
                self.legend.setdefault(label, artist)

    def finish(self) -> Figure:
        """Add the titles and the legend, as far as the user wants them, and return the figure."""
        wanted = self._options.title
        is_ours = not isinstance(wanted, str) and bool(wanted)
        if not is_ours:
            self.title = escape(wanted or "")
            if len(set(self.panel_titles.values())) < 2:  # several are needed to tell the panels apart
                self.panel_titles = {}
        if self.owns_figure:
            for panel, title in self.panel_titles.items():
                panel.set_title(title)
            if is_ours or self.title:
                self.figure.suptitle(self.title)
            if self.legend and self._options.legend:
                put_below_figure(self.figure, self.legend)
        else:
            self._finish_users_panels(is_ours)
        for panel in self.panels:
            spread_ticks(panel)
        return self.figure

    def _finish_users_panels(self, is_ours: bool) -> None:
        room = self._earlier[0].room
        everything = [*self.panels, *self._bars]
        for panel in everything:
            shrink_labels(panel, room.largest_font)
        self._title_users_panels(is_ours)
        first = self.panels[0]
        overhang = first.title.get_window_extent().y1 + 1 - self.figure.bbox.y1 if first.get_title() else 0
        for panel in _level_with(first, everything, "y1"):
            shorten(panel, above=overhang)
        if (entries := self._earlier[0].legend | self.legend) and self._options.legend:
            holder, pixels = put_on_panels(self.panels, entries, room)
            for panel in _level_with(holder, everything, "y0"):
                shorten(panel, below=pixels)

    def _title_users_panels(self, is_ours: bool) -> None:
        """Title each panel, unless the user has. Over an earlier plot of ours, keep only what is true of both."""
        for index, (panel, earlier) in enumerate(zip(self.panels, self._earlier, strict=True)):
            name = self.panel_titles.get(panel, "")
            if index == 0 and self.title and not is_ours:
                panel.set_title(
                    join_nonempty("\n", self.title, name), gid=_GIVEN_TITLE, fontsize=fit("", earlier.room)[1]
                )
            elif not earlier.is_title_the_users:
                title = join_nonempty(", ", name, self.title if index == 0 else "")
                if earlier.has_our_plot:
                    title = ", ".join(phrase for phrase in phrases(title) if phrase in phrases(earlier.title))
                title, size = fit(title, earlier.room)
                panel.set_title(title, gid=title, fontsize=size)


def _level_with(panel: Axes, others: Sequence[Axes], side: Literal["y0", "y1"]) -> list[Axes]:
    """Return those of the others whose bottom or top is at the same height as the panel's."""
    heights = [getattr(each.get_position(original=True), side) for each in (panel, *others)]
    return [other for other, height in zip(others, heights[1:], strict=True) if abs(height - heights[0]) < 0.01]


def count_panels(ax: Panels) -> int:
    """Return how many panels the user has given."""
    return 0 if ax is None else np.array(ax, object).size


def _checked_panels(ax: Panels, count: int) -> list[Axes]:
    panels = list(np.array(ax, object).flat)
    if not all(isinstance(panel, Axes) for panel in panels):
        raise BadType(f"ax must be matplotlib's Axes, or several of them, not {type(ax).__name__}")
    if len(panels) != count:
        raise BadValue(f"this picture has {count} panels, but ax has {len(panels)}; give as many, or draw a selection")
    return panels


def is_in_view(artist: Artist) -> bool:
    """Return whether any of an artist lies within its panel. A line without points counts: it is for the legend."""
    panel = artist.axes
    if not isinstance(panel, Axes):
        return True
    # matplotlib works out the limits only when they are asked for.
    panel.get_xlim()
    panel.get_ylim()
    box = panel.bbox.padded(1)
    if not isinstance(artist, Line2D):
        return box.overlaps(artist.get_window_extent())
    path = artist.get_transform().transform_path(artist.get_path())
    points = np.asarray(path.vertices)
    if not points.size or ((box.min <= points) & (points <= box.max)).all(axis=1).any():
        return True
    has_segments = artist.get_linestyle() != "None" and np.isfinite(points).all(axis=1).sum() > 1
    return bool(has_segments and path.intersects_bbox(box, filled=False))
