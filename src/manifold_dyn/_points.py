"""One cell of a grid, by its values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

Point = Mapping[str, Any]  # a value of each axis, and of all that is tied to them


def point_of(axes: Mapping[str, np.ndarray], tied: Mapping[str, xr.Variable], index: Mapping[Any, Any]) -> Point:
    point = {name: values[index[name]] for name, values in axes.items()}
    return point | {name: table.values[tuple(index[dim] for dim in table.dims)] for name, table in tied.items()}
