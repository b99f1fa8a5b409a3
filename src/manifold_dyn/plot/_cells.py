"""The cells of one panel of a heatmap."""

from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Real
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch, PathPatch, Rectangle
from matplotlib.path import Path

from .._analysis.edge import is_beyond
from .._errors import BadValue
from .._status import Status
from ._scales import scale_axis
from ._series import MISSING, over_seeds, record_dim, status_of
from ._style import WARNING
from ._words import is_a_time, is_derived

BEYOND = "beyond the edge, unperturbed"
_MOST_PIXELS = 1024
_VEILED: Any = {"facecolor": (1, 1, 1, 0.55), "edgecolor": WARNING, "hatch": "xxxx", "linewidth": 0}
_HATCHED: Any = {"facecolor": "0.85", "edgecolor": "0.45", "hatch": "////", "linewidth": 0}
# Why a cell that has not diverged has no colour. Of those that hold, the last counts.
_BLANKS = {
    "no value": "0.6",
    "not reached": "#F3D9E6",
    "off the colour scale": "#8C6D31",
    "solver failed": "#D55E00",
    "not computed yet": "white",
    "masked or not computed": "#E8E8E8",
}


class Plane(NamedTuple):
    """The two axes of a heatmap."""

    x: str
    y: str
    xscale: str | None = None
    yscale: str | None = None

    def image(self, values: xr.DataArray) -> np.ndarray:
        return values.squeeze(drop=True).transpose(self.y, self.x).values


def drawable(grid: xr.Dataset, variable: str, plane: Plane, *also: str) -> xr.Dataset:
    """In memory: the variable and what tells of its runs, at the last record, thinned and sorted."""
    record = record_dim(grid[variable])
    if record and record not in plane[:2]:
        grid = grid.isel({record: -1})
    names = variable, "status" if "status" in grid else "diverged", "caution", *also
    grid = grid[[name for name in dict.fromkeys(names) if name in grid]]
    if (own := record_dim(grid)) and own not in grid[variable].dims:
        grid = grid.isel({own: -1}, drop=True)
    grid = grid.drop_dims(set(grid.dims) - set(grid[variable].dims))  # they tell of several runs for each value
    grid = grid.isel({dim: slice(None, None, -(-grid.sizes[dim] // _MOST_PIXELS)) for dim in plane[:2]})
    return grid.compute().sortby([plane.x, plane.y])


def draw_cells(
    panel: Axes, part: xr.Dataset, variable: str, plane: Plane, colours: ScalarMappable, pooled: bool = False
) -> dict[str, Patch]:
    """Returns the legend entries of the kinds of cell that have no value."""
    status = status_of(part, variable)

    def mostly(code: int) -> Bool[np.ndarray, "y x"]:
        flags = xr.zeros_like(part[variable], bool) if status is None else status == int(code)
        return plane.image(flags.mean("seed") >= 0.5 if pooled else flags)

    values = plane.image(over_seeds(part[variable], 0.5) if pooled else part[variable]).astype(float)
    # A forecast is of the full matrix already, and holds whatever becomes of the run afterwards.
    is_forecast, pending = variable.startswith("departure"), mostly(Status.PENDING)
    diverged = mostly(Status.DIVERGED) & ~(is_forecast & (values > 0))
    values = np.where(diverged | pending & (variable != "status"), np.nan, values)
    if isinstance(colours.norm, LogNorm):  # an exact 0 is the lowest colour, not a hole
        values = np.where(values == 0, colours.norm.vmin or np.nan, values)
    unscaled = ~np.isnan(values) & np.ma.getmaskarray(np.ma.masked_invalid(colours.norm(np.nan_to_num(values, nan=1))))
    unscaled |= np.isinf(values)
    unreached = mostly(Status.FINISHED) & is_a_time(part[variable]) & (not is_derived(part[variable]))
    kinds = np.select([mostly(MISSING), pending, mostly(Status.FAILED), unscaled, unreached], [5, 4, 3, 2, 1], 0)
    blank = (np.isnan(values) | unscaled) & ~diverged

    scale_axis(panel, "x", part[plane.x].values, plane.xscale)
    scale_axis(panel, "y", part[plane.y].values, plane.yscale)
    edges, legend = _edges_of(panel, part, plane), {}
    if diverged.any():
        panel.add_patch(Rectangle((0, 0), 1, 1, transform=panel.transAxes, zorder=0, **_HATCHED))
        legend["diverged"] = Patch(**_HATCHED)
    cells = np.ma.array(values, mask=blank | diverged)
    panel.pcolormesh(*edges, cells, norm=cast(Normalize, colours.norm), cmap=colours.cmap, rasterized=True)
    if blank.any():
        of_kinds = ListedColormap(list(_BLANKS.values()))
        panel.pcolormesh(
            *edges, np.ma.array(kinds, mask=~blank), cmap=of_kinds, vmin=0, vmax=len(_BLANKS) - 1, rasterized=True
        )
        for name, colour in (list(_BLANKS.items())[kind] for kind in np.unique(kinds[blank])):
            legend[name] = Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5)
    if not is_forecast:
        beyond = part.get("caution", xr.DataArray(is_beyond(part))).broadcast_like(part[variable])
        if (veiled := plane.image(beyond.any("seed") if pooled else beyond) & ~diverged & (kinds < 3)).any():
            legend[BEYOND] = fill_cells(panel, part, plane, veiled, **_VEILED)
    panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    panel.spines[:].set_visible(True)
    panel.grid(False)
    return legend


def _edges_of(panel: Axes, part: xr.Dataset, plane: Plane) -> list[Float[np.ndarray, " n+1"]]:
    return [_edges(axis, dim, part[dim].values) for axis, dim in ((panel.xaxis, plane.x), (panel.yaxis, plane.y))]


def _edges(axis: Any, dim: str, centres: Real[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """Halfway between the values, in the scale of the axis."""
    if axis.get_scale() == "log" and centres[0] <= 0:
        raise BadValue(f"{dim} has the value {centres[0]:g}, which a log scale cannot show; try 'symlog'")
    transform = axis.get_transform()
    at = transform.transform(centres.astype(float))
    halfway = (at[1:] + at[:-1]) / 2
    return transform.inverted().transform(np.r_[2 * at[0] - halfway[0], halfway, 2 * at[-1] - halfway[-1]])


def fill_cells(panel: Axes, part: xr.Dataset, plane: Plane, chosen: Bool[np.ndarray, "y x"], **style: Any) -> Patch:
    """One patch, of a rectangle for each run of chosen cells in a column, so that a hatching shows no seams.

    Returns its legend entry.
    """
    across, up = _edges_of(panel, part, plane)
    column, row = np.nonzero(np.diff(chosen.T, prepend=False, append=False))
    left, right, bottom, top = across[column[::2]], across[column[::2] + 1], up[row[::2]], up[row[1::2]]
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
    panel.add_artist(PathPatch(Path.make_compound_path_from_polys(corners), zorder=1.5, **style))
    return Patch(**style)
