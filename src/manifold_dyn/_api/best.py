"""Defines `best`, which finds the best value of one axis of a sweep for each cell of the other axes."""

import json
import warnings
from typing import Literal

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._analysis.edge import caution, is_beyond
from .._config.settings import Ending
from .._config.spec import RunSpec
from .._config.variables import how_to_request
from .._errors import BadValue, unknown
from .._results.checkpoints import UNFINISHED
from .._status import TAIL_STATISTICS, Status, last_record
from .._values import Range, read_choice, read_number
from .results import Result, as_result

_NEIGHBOURS = Range(0, 1000, whole=True)
_HIGHER_IS_BETTER = ("alignment", "a")  # and their statistics over a tail


def best(
    grid: Result,
    variable: str,
    over: str | None = None,
    *,
    neighbours: int = 0,
    goal: Literal["min", "max"] | None = None,
) -> xr.Dataset:
    """Find the value of one axis at which a target or a variable is best, for each cell of the other axes.

    A run that diverged, failed or never reached the target counts as the worst. Seeds give their median,
    so over half of them must succeed. Of equal scores the smallest value of the axis wins.

    Args:
        grid: a sweep, or its path. If it has a history, the last record counts.
        variable: what to judge by, such as a target's name, "t2", "loss" or "loss_mean".
        over: the axis; by default `eta`, or the one axis of your own that it is tied to.
        neighbours: judge each value by the median over it and so many on either side. Near the
            edge of stability a single rate can be lucky.
        goal: by default "max" for `alignment`, `a` and their statistics over a tail, and else "min".

    Returns:
        The best value, named as the axis, and its score, named as the variable; the settings that
        are tied to the axis, there; and `at_edge`, true where the best is the lowest or highest
        value, so that a better one may lie beyond. NaN, or for text "", where no run succeeds.
        If a best run is GD's, unperturbed and beyond its edge, a variable `caution` flags those.

    Example:
        >>> grid = md.sweep("gd", d=300, lam=[1, 10], eta=[1e-3, 1e-2], steps=500, targets={"done": "a > 0.5"})
        >>> md.best(grid, "done", over="eta").eta.values
        array([0.01, 0.01])
    """
    grid = last_record(as_result("grid", grid), drop=True)
    if variable not in grid.data_vars or grid[variable].dtype.kind not in "fiub":
        numeric = [str(name) for name, values in grid.items() if values.dtype.kind in "fiub"]
        raise BadValue(unknown("variable", variable, numeric) + how_to_request(variable))
    over, reach = _read_axis(grid, variable, over), int(read_number("neighbours", neighbours, _NEIGHBOURS))
    is_numeric = grid[over].dtype.kind in "fiu"
    if reach and not is_numeric:
        raise BadValue(f"neighbours does not apply: the values of {over} have no order")
    has_tail = RunSpec.from_attrs(grid.attrs).has_group(Ending)  # without one, such a name is a target of the user's
    quantity = TAIL_STATISTICS.get(variable, variable) if has_tail else variable
    aim = read_choice("goal", goal or ("max" if quantity in _HIGHER_IS_BETTER else "min"), ("min", "max"))
    sign = 1 if aim == "min" else -1
    grid = grid.sortby(over) if is_numeric else grid

    costs = _costs(grid, variable, sign)
    seeds = costs.sizes.get("seed", 0) if over != "seed" else 0
    costs = (costs.reduce(np.median, "seed") if seeds else costs).transpose(..., over)
    costs = costs.copy(data=_among_neighbours(costs.values, reach)) if reach else costs
    at, score = xr.Variable(costs.dims[:-1], costs.values.argmin(-1)), costs.min(over)
    found = score < np.inf

    def there(values: xr.Variable, otherwise: float | str) -> xr.Variable:
        """Return the values at the best position of each cell, or `otherwise` where no run succeeds."""
        spread = values.to_base_variable().set_dims(costs.sizes).values
        picked = np.take_along_axis(spread, at.values[..., None], -1)[..., 0]
        return xr.Variable(at.dims, np.where(found.values, picked, otherwise))

    coords = {name: x.variable for name, x in grid.coords.items() if set(x.dims) <= set(costs.dims)}
    moving = {name: x for name, x in coords.items() if over in x.dims and name != "reduction"}
    variables = {name: there(x, np.nan if x.dtype.kind in "fiu" else "") for name, x in moving.items()}
    variables[variable] = xr.Variable(
        at.dims, np.where(found.values, sign * score.values, np.nan), grid[variable].attrs
    )
    variables["at_edge"] = found & is_numeric & ((at == 0) | (at == grid.sizes[over] - 1))
    if "at_edge" in grid:  # it is itself the best over another axis
        variables["at_edge"] |= there(grid.variables["at_edge"], False)
    attrs = {name: value for name, value in grid.attrs.items() if name not in ("reused_cells", "caution", UNFINISHED)}
    # A search for the best rate is drawn to just those cells that a full matrix would not survive.
    beyond = grid.variables["caution"] if "caution" in grid else is_beyond(grid)
    if (beyond := there(beyond.any(set(beyond.dims) - set(costs.dims)), False)).any():
        variables["caution"], attrs["caution"] = beyond, grid.attrs.get("caution") or caution(grid.attrs)
    method = {"variable": variable, "over": over, "goal": aim, "neighbours": reach, "seeds": seeds}
    return xr.Dataset(
        {over: variables[over]} | variables,
        {name: x for name, x in coords.items() if over not in x.dims},
        attrs | {"kind": "best", "best": json.dumps(method)},
    )


def _read_axis(grid: xr.Dataset, variable: str, over: str | None) -> str:
    """Return the axis to search over."""
    axes = [str(dim) for dim in grid[variable].dims if dim in grid.coords]
    name = over or "eta"
    if name in axes:
        return name
    free = [str(dim) for dim in grid[name].dims] if name in grid.coords else []
    own = [dim for dim in free if dim in RunSpec.from_attrs(grid.attrs).user_axes]
    if over is None and len(own) == 1:
        return own[0]
    if free:
        raise BadValue(f"{name} is tied to {' and '.join(free)}; give one of those as over")
    raise BadValue(f"over={name!r} is not an axis of {variable}, which has {', '.join(axes) or 'none'}")


def _costs(grid: xr.Dataset, variable: str, sign: int) -> xr.Variable:
    """Return the variable as a cost to minimise, which is infinite where a run has no result."""
    values = sign * grid.variables[variable].astype(float).load()
    if "status" not in grid:
        return values.fillna(np.inf)
    status = grid.variables["status"].load()
    if pending := int((status == int(Status.PENDING)).sum()):
        warnings.warn(f"{pending:,} cells are not computed yet, and count as the worst", RuntimeWarning, stacklevel=3)
    finished = (status == int(Status.FINISHED)).all(set(status.dims) - set(values.dims))
    return values.where(finished).fillna(np.inf)


def _among_neighbours(costs: Float[np.ndarray, "*cells axis"], reach: int) -> Float[np.ndarray, "*cells axis"]:
    """Return the median of each cost and its neighbours. A run without a result stays infinite."""
    medians = [np.median(costs[..., max(0, at - reach) : at + reach + 1], -1) for at in range(costs.shape[-1])]
    return np.where(costs < np.inf, np.stack(medians, -1), np.inf)
