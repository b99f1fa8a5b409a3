"""Cuts a long axis down to as many values as a picture can show, for `_curves` and `_heatmap`.

Every n-th value will do for a setting. It would hide any oscillation of a history whose period divides n, so a history
keeps the least and the greatest value of each stretch of records.
"""

import math

import numpy as np
import xarray as xr
from jaxtyping import Int, Real

from ._data import RECORD_DIMS

MAX_POINTS = 100_000  # of a line
_FIRST_POINTS = 10_000  # these are all kept, since a log axis spreads them out


def thinned(result: xr.Dataset, dim: str, limit: int) -> xr.Dataset:
    """Keep every n-th value of a dimension, so that at most `limit` are left."""
    return result.isel({dim: slice(None, None, math.ceil(result.sizes[dim] / limit))})


def thinned_cells(grid: xr.Dataset, variable: str, dim: str, limit: int) -> xr.Dataset:
    """Keep at most `limit` values along an axis of a heatmap.

    In a history, each stretch of records becomes two cells, which have the variable's extremes in their order.
    """
    count = grid.sizes[dim]
    if dim not in RECORD_DIMS or count <= limit:
        return thinned(grid, dim, limit)
    grid = grid.compute().sortby(dim)
    values = grid[variable].transpose(..., dim)
    indices = _extreme_indices(values.values, math.ceil(count / (limit // 2)))
    positions = np.interp(np.linspace(0, count - 1, indices.shape[-1]), np.arange(count), grid[dim].values)
    return grid.drop_vars(dim).isel({dim: xr.Variable(values.dims, indices)}).assign_coords({dim: positions})


def points_to_draw(*lines: Real[np.ndarray, " n"]) -> Int[np.ndarray, " kept"] | slice:
    """Return the index of the points that keep the look of these lines: their ends, extremes and gaps."""
    count = len(lines[0])
    if count <= MAX_POINTS:
        return slice(None)
    stretch = math.ceil(count / ((MAX_POINTS - _FIRST_POINTS) // 2))
    keep = np.zeros(count, bool)
    keep[:_FIRST_POINTS] = keep[-1] = True
    for values in lines:
        keep[_extreme_indices(values, stretch)] = True
        gap_changes = np.diff(np.isnan(values))
        keep[:-1] |= gap_changes
        keep[1:] |= gap_changes
    return np.flatnonzero(keep)


def _extreme_indices(values: Real[np.ndarray, "*rows n"], stretch: int) -> Int[np.ndarray, "*rows kept"]:
    """Return the ascending indices of the least and the greatest value in each `stretch` values of a row."""
    *rows, count = values.shape
    starts = np.arange(0, count, stretch)
    padded = np.full((*rows, len(starts) * stretch), np.nan)
    padded[..., :count] = values
    stretches = padded.reshape(*rows, len(starts), stretch)
    least = np.where(np.isnan(stretches), np.inf, stretches).argmin(axis=-1)
    greatest = np.where(np.isnan(stretches), -np.inf, stretches).argmax(axis=-1)
    return np.sort(np.concatenate([starts + least, starts + greatest], axis=-1))
