"""Results to pictures. Each function takes a Dataset or a DataArray, and returns a matplotlib Figure.

All draw on your `ax` if you give one, follow your rcParams, and need no display. `cmap`, `norm`, `xscale` and
`yscale` are matplotlib's.
"""

from ._best import best
from ._crosscheck import crosscheck
from ._curves import curves
from ._heatmap import heatmap
from ._phase import phase
from ._trajectory import trajectory

__all__ = ["best", "crosscheck", "curves", "heatmap", "phase", "trajectory"]
