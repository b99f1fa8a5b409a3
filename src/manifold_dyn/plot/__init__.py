"""Plots of results. Each function takes a Dataset or a DataArray, and returns a matplotlib Figure.

All draw on your `ax` if you give one, follow your rcParams, and need no display. `cmap`, `norm`, `xscale` and
`yscale` are matplotlib's. `title=False` and `legend=False` leave those out.
"""

# Each plot picks its values with `_data`, draws them on a `_canvas.Canvas`, and takes its text from `_labels` and its
# colours and scales from `_style`.
from ._best import best
from ._crosscheck import crosscheck
from ._curves import curves, phase
from ._heatmap import heatmap
from ._trajectory import trajectory

__all__ = ["best", "crosscheck", "curves", "heatmap", "phase", "trajectory"]
