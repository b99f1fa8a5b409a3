"""The panels of a picture, on a figure of our own or on the user's axes, with its title and its legend."""

import io
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.text import Text

from .._errors import BadType, BadValue
from ._style import Colours, Norm, is_default, our_style

Panels = Axes | Sequence[Axes] | np.ndarray | None

_LETTER_WIDTH = 0.6  # of the font's size


class Look(NamedTuple):
    """What the user has chosen for any picture."""

    ax: Panels
    cmap: Colours
    norm: Norm
    xscale: str | None
    yscale: str | None


class PaperFigure(Figure):
    """Saves in our style, and shows in a notebook, without pyplot."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with our_style():
            super().savefig(*args, **kwargs)

    def suptitle(self, t: str, **kwargs: Any) -> Text:
        return super().suptitle(_wrapped(t, self.get_figwidth(), "figure.titlesize"), **kwargs)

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


def _wrapped(text: str, inches: float, size: Any) -> str:
    """A long list of settings is broken after a comma."""
    room, lines = 72 * inches / (_LETTER_WIDTH * FontProperties(size=mpl.rcParams[size]).get_size()), [""]
    for piece in re.split(r"(?<=[,;]) ", text):
        if lines[-1] and len(lines[-1].rpartition("\n")[2]) + len(piece) > room:
            lines.append("")
        lines[-1] = f"{lines[-1]} {piece}".strip()
    return "\n".join(lines)


def is_one(ax: Panels) -> bool:
    return ax is not None and np.size(np.array(ax, object)) == 1


def _pieces(title: str) -> list[str]:
    return re.split(r"[,;]\s", title)


class _Before(NamedTuple):
    """What one of the user's panels held."""

    title: str
    is_ours: bool  # we have drawn there before
    entries: dict[str, Any]

    @classmethod
    def of(cls, panel: Axes) -> "_Before":
        handles, labels = panel.get_legend_handles_labels()
        if (legend := panel.get_legend()) is not None:
            handles, labels = legend.legend_handles, [text.get_text() for text in legend.texts]  # type: ignore[assignment]
        return cls(panel.get_title(), panel.title.get_gid() is not None, dict(zip(labels, handles, strict=True)))


class Canvas:
    def __init__(self, ax: Panels, count: int, columns: int, size: tuple[float, float], **sharing: Any) -> None:
        """`size` is that of a panel, in inches."""
        self.title, self.is_ours = "", ax is None
        self.entries: dict[str, Artist] = {}  # of the legend
        self.headings: dict[Axes, str] = {}
        if ax is not None:
            self.panels: list[Axes] = _given(ax, count)
            self.figure: Figure = self.panels[0].figure.figure
            self._before = [_Before.of(panel) for panel in self.panels]
            return
        rows = -(-count // columns)
        inches = max(5.4, size[0] * columns + 1.0), size[1] * rows + 0.8
        self.figure = PaperFigure(figsize=inches if is_default("figure.figsize") else None, layout="constrained")
        self.panels = list(self.figure.subplots(rows, columns, squeeze=False, **sharing).flat)
        while len(self.panels) > count:
            self.panels.pop().set_visible(False)

    def note(self, artists: Iterable[Artist]) -> None:
        """For the legend, once the limits are set: those that have a label, and can be seen."""
        for artist in artists:
            if not str(artist.get_label()).startswith("_") and is_in_view(artist):
                self.entries.setdefault(str(artist.get_label()), artist)

    def finish(self) -> Figure:
        if not self.is_ours:
            self._on_their_axes()
            return self.figure
        for panel, heading in self.headings.items():
            panel.set_title(heading)
        self.figure.suptitle(self.title)
        if self.entries:
            self._legend_below()
        return self.figure

    def _on_their_axes(self) -> None:
        """A title of the user's stays. One of ours keeps what is true of the earlier picture and of this one."""
        for index, (panel, before) in enumerate(zip(self.panels, self._before, strict=True)):
            title = ", ".join(filter(None, [self.headings.get(panel), "" if index else self.title]))
            if before.title and before.title != panel.title.get_gid():
                continue
            if before.is_ours:
                title = ", ".join(piece for piece in _pieces(title) if piece in _pieces(before.title))
            title = _wrapped(title, panel.bbox.width / self.figure.dpi, "axes.titlesize")
            panel.set_title(title, gid=title)
        if entries := self._before[0].entries | self.entries:
            # Unless the place is asked for, matplotlib warns that its search for the best is slow.
            size = "x-small" if is_default("legend.fontsize") else None
            self.panels[0].legend(entries.values(), entries.keys(), loc=mpl.rcParams["legend.loc"], fontsize=size)

    def _legend_below(self) -> None:
        """In the fewest rows that fit the width. The figure grows by the further ones."""
        figure, count = self.figure, len(self.entries)
        for rows in range(1, count + 1):
            figure.legends.clear()
            legend = figure.legend(
                self.entries.values(), self.entries.keys(), loc="outside lower center", ncols=-(-count // rows)
            )
            if (box := legend.get_window_extent()).width < 0.96 * figure.bbox.width:
                break
        if is_default("figure.figsize"):
            figure.set_figheight(figure.get_figheight() + box.height / figure.dpi * (1 - 1 / rows))


def _given(ax: Panels, count: int) -> list[Axes]:
    panels = list(np.array(ax, object).flat)
    if not all(isinstance(panel, Axes) for panel in panels):
        raise BadType(f"ax must be matplotlib's Axes, or several of them, not {type(ax).__name__}")
    if len(panels) != count:
        raise BadValue(f"this picture has {count} panels, but ax has {len(panels)}; give as many, or draw a selection")
    return panels


def is_in_view(artist: Artist) -> bool:
    """A line without points stands for others."""
    panel = artist.axes
    if not isinstance(panel, Axes):
        return True
    panel.get_xlim(), panel.get_ylim()  # limits are worked out when they are asked for
    box = panel.bbox.padded(1)
    if not isinstance(artist, Line2D):
        return box.overlaps(artist.get_window_extent())
    path = artist.get_transform().transform_path(artist.get_path())
    points = np.asarray(path.vertices)
    inside = ((box.min <= points) & (points <= box.max)).all(axis=1)
    crosses = artist.get_linestyle() != "None" and np.isfinite(points).all(axis=1).sum() > 1
    return bool(not points.size or inside.any() or crosses and path.intersects_bbox(box, filled=False))
