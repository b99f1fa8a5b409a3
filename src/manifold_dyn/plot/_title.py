"""Fits a title to the width of a figure or of a panel. `_labels` writes its text, and `_canvas` places it."""

import re

import matplotlib as mpl
from matplotlib.font_manager import FontProperties

from ._room import Room
from ._style import SMALLEST_FONT, is_default

_CHARACTER_WIDTH = 0.6  # as a share of the font's size
_MAX_LINES = 2
_OVERHANG = 1.1  # a title may reach over the labels beside its panel


def phrases(title: str) -> list[str]:
    """Return the parts of a title between its commas and semicolons."""
    return re.split(r"[,;]\s", title)


def wrap(title: str, inches: float, font_size: str | float) -> str:
    """Break a title after commas and semicolons, into lines of at most this width."""
    max_characters = 72 * inches / (_CHARACTER_WIDTH * FontProperties(size=font_size).get_size())
    lines = [""]
    for phrase in re.split(r"(?<=[,;]) ", title):
        if lines[-1] and len(lines[-1].rpartition("\n")[2]) + len(phrase) > max_characters:
            lines.append("")
        lines[-1] = f"{lines[-1]} {phrase}".strip()
    return "\n".join(lines)


def fit(title: str, room: Room) -> tuple[str, float]:
    """Return a panel's title in at most two lines, and its font size.

    The font shrinks first, unless the user has set its size. An ellipsis then stands for the settings that are left.
    """
    size = FontProperties(size=mpl.rcParams["axes.titlesize"]).get_size()
    inches = _OVERHANG * room.inches
    if is_default("axes.titlesize"):
        size = min(size, room.largest_font)
        if "\n" in wrap(title, inches, size):  # two lines at the full size would outweigh the panel
            size = min(size, FontProperties(size="small").get_size())
        while wrap(title, inches, size).count("\n") >= _MAX_LINES and size > SMALLEST_FONT:
            size = max(size - 1, SMALLEST_FONT)
    lines = wrap(title, inches, size).split("\n")
    return "\n".join(lines[:_MAX_LINES]) + (" …" if len(lines) > _MAX_LINES else ""), size
