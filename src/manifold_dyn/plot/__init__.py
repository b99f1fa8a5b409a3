"""Results to pictures. Each function returns a matplotlib Figure, and none needs a display."""

from ._best import best
from ._crosscheck import crosscheck
from ._curves import curves
from ._heatmap import heatmap
from ._trajectory import trajectory

__all__ = ["best", "crosscheck", "curves", "heatmap", "trajectory"]
