"""The cells of one panel of a heatmap."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Real
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch, PathPatch, Rectangle
from matplotlib.path import Path

from .._analysis.edge import is_beyond
from .._status import Status
from ._series import over_seeds, record_dim
from ._style import set_scale

COLOUR_MAP = "viridis"
BEYOND = "beyond the edge, unperturbed"
_MOST_PIXELS = 1024
_VEILED: Any = {"facecolor": (1, 1, 1, 0.55), "edgecolor": "#B2182B", "hatch": "xxxx", "linewidth": 0}
_HATCHED: Any = {"facecolor": "0.85", "edgecolor": "0.45", "hatch": "////", "linewidth": 0}
_NO_VALUE = {"not reached": "#F3D9E6", "solver failed": "#D55E00", "not computed yet": "white"}


def drawable(grid: xr.Dataset, variable: str, x: str, y: str) -> xr.Dataset:
    """In memory: the variable and the status at the last record, thinned and sorted."""
    record = record_dim(grid[variable])
    if record and record not in (x, y):
        grid = grid.isel({record: -1})
    grid = grid[[name for name in dict.fromkeys((variable, "status", "caution")) if name in grid]]
    grid = grid.isel({dim: slice(None, None, -(-grid.sizes[dim] // _MOST_PIXELS)) for dim in (x, y)})
    return grid.compute().sortby([x, y])


def norm_of(variable: xr.DataArray) -> Normalize:
    if "flag_values" in variable.attrs:
        return BoundaryNorm(np.arange(len(variable.attrs["flag_values"]) + 1) - 0.5, 256)
    values = variable.values.astype(float)
    finite = values[np.isfinite(values)]
    if variable.name == "alignment" or not finite.size:
        return Normalize(0, 1)
    positive = finite[finite > 0]
    if positive.size and positive.max() > 50 * positive.min():
        return LogNorm(max(positive.min(), min(positive.max(), 10) * 1e-14), positive.max())
    return Normalize(finite.min(), finite.max())


def draw_cells(
    panel: Axes,
    part: xr.Dataset,
    variable: str,
    x: str,
    y: str,
    norm: Normalize,
    pooled: bool,
    colour_map: Any = COLOUR_MAP,
) -> dict[str, Patch]:
    """Returns the legend entries of the kinds of cell that have no value."""

    def image(values: xr.DataArray) -> np.ndarray:
        return values.squeeze(drop=True).transpose(y, x).values

    def mostly(code: Status) -> np.ndarray:
        status = part.get("status", xr.zeros_like(part[variable]))
        flags = status.isel({dim: -1 for dim in status.dims if dim not in part[variable].dims}) == int(code)
        return image(flags.mean("seed") >= 0.5 if pooled else flags)

    values = image(over_seeds(part[variable], 0.5) if pooled else part[variable]).astype(float)
    # A forecast is of the full matrix already, and holds whatever becomes of the run afterwards.
    is_forecast = variable.startswith("departure")
    diverged = mostly(Status.DIVERGED) & ~(is_forecast & (values > 0))
    values = np.where(diverged, np.nan, values)
    kinds = np.select([mostly(Status.PENDING), mostly(Status.FAILED)], [2, 1], 0)
    if variable != "status":
        values = np.where(kinds == 2, np.nan, values)  # a code has no NaN to stand for a pending cell
    blank = np.isnan(values) & ~diverged
    set_scale(panel, "x", part[x].values)
    set_scale(panel, "y", part[y].values)
    edges = _edges(panel.xaxis, part[x].values), _edges(panel.yaxis, part[y].values)
    if isinstance(norm, LogNorm):
        values = values.clip(norm.vmin or 0)  # an exact 0 is the lowest colour, not a hole
    legend: dict[str, Patch] = {}
    if diverged.any():
        panel.add_patch(Rectangle((0, 0), 1, 1, transform=panel.transAxes, zorder=0, **_HATCHED))
        legend["diverged"] = Patch(**_HATCHED)
    panel.pcolormesh(*edges, np.ma.masked_invalid(values), norm=norm, cmap=colour_map, rasterized=True)
    if blank.any():
        colours = ListedColormap(list(_NO_VALUE.values()))
        panel.pcolormesh(*edges, np.ma.array(kinds, mask=~blank), cmap=colours, vmin=0, vmax=2, rasterized=True)
        for kind, (name, colour) in enumerate(_NO_VALUE.items()):
            if np.any(kinds[blank] == kind):
                legend[name] = Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5)
    if not is_forecast:
        beyond = part.get("caution", xr.DataArray(is_beyond(part))).broadcast_like(part[variable])
        veiled = image(beyond.any("seed") if pooled else beyond) & ~diverged & (kinds == 0)
        if veiled.any():
            fill_cells(panel, part, x, y, veiled, **_VEILED)
            legend[BEYOND] = Patch(**_VEILED)
    panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    panel.spines[:].set_visible(True)
    return legend


def _edges(axis: Any, centres: Real[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """Halfway between the values, in the scale of the axis."""
    transform = axis.get_transform()
    at = transform.transform(centres.astype(float))
    halfway = (at[1:] + at[:-1]) / 2
    return transform.inverted().transform(np.r_[2 * at[0] - halfway[0], halfway, 2 * at[-1] - halfway[-1]])


def fill_cells(panel: Axes, part: xr.Dataset, x: str, y: str, chosen: Bool[np.ndarray, "y x"], **style: Any) -> None:
    """One patch, of a rectangle for each run of chosen cells in a column, so that a hatching shows no seams."""
    across, up = _edges(panel.xaxis, part[x].values), _edges(panel.yaxis, part[y].values)
    column, row = np.nonzero(np.diff(chosen.T, prepend=False, append=False))
    left, right, bottom, top = across[column[::2]], across[column[::2] + 1], up[row[::2]], up[row[1::2]]
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
    panel.add_artist(PathPatch(Path.make_compound_path_from_polys(corners), zorder=1.5, **style))
