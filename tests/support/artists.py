"""This module reads the artists of a figure, for the tests of the plots."""

from matplotlib.collections import LineCollection, PolyCollection, QuadMesh


def legend(figure):
    return {text.get_text() for text in figure.legends[0].texts}


def mesh(axes):
    return next(artist for artist in axes.collections if isinstance(artist, QuadMesh))


def bands(axes):
    return [artist for artist in axes.collections if isinstance(artist, PolyCollection)]


def rims(axes):
    """Return the wider strokes under lines that others hide."""
    return [artist for artist in axes.collections if isinstance(artist, LineCollection)]
