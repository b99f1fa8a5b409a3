"""Picks the values to draw from a result, and tells what is known about them. Every plot starts here.

A user may have sliced, joined or computed with a result before drawing it. xarray keeps names and attributes through
all of that, so they are checked before a label relies on them.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._config.experiment import Point
from .._config.keywords import all_fields
from .._config.spec import RunSpec
from .._config.variables import how_to_request
from .._engines.view import BUILT_IN_OBSERVERS
from .._errors import BadType, BadValue
from .._results.metadata import true_attrs
from .._status import (
    BEYOND_EDGE,
    BY_DIRECTION,
    PERIOD,
    SAMPLED_OBSERVABLES,
    TAIL_STATISTICS,
    Label,
    Status,
)

Drawable = xr.Dataset | xr.DataArray
RECORD_DIMS = ("step", "time")
MISSING_STATUS = len(Status)  # stands for a status that a merge has not filled, or that was masked

_ALIGNMENT_ROUNDING = 1e-5


class Selection(NamedTuple):
    """The part of a result at one value of each of some dimensions."""

    data: xr.Dataset
    point: Point


def as_dataset(result: object, variables: Sequence[str]) -> tuple[xr.Dataset, list[str]]:
    """Return a Dataset that is ready to draw, and the names of the variables to draw from it.

    The Dataset keeps only the attributes that are true of those variables. A DataArray is itself the one variable,
    whatever `variables` says.
    """
    if isinstance(result, xr.DataArray):
        name = "value" if result.name is None else str(result.name)
        if name in result.dims:
            name += " itself"
        result = result.drop_vars(name, errors="ignore").to_dataset(name=name)
        variables = [name]
    if not isinstance(result, xr.Dataset):
        raise BadType(f"expected a Dataset or a DataArray, got {type(result).__name__}")
    result = result.unstack([dim for dim in result.dims if isinstance(result.indexes.get(dim), pd.MultiIndex)])
    for name in variables:
        if not isinstance(name, Hashable):
            raise BadType(f"a variable is given by its name, not as {type(name).__name__}")
        if name == BEYOND_EDGE and name in result.coords:
            result = result.reset_coords(name)
        if name not in result.data_vars:
            present = ", ".join(map(str, result))
            raise BadValue(f"the result has no variable {name!r}; it has {present}{how_to_request(name)}")
        if result[name].dtype.kind not in "fiub":
            result = result.assign({name: _as_numbers(result[name])})
        if empty := [dim for dim, size in result[name].sizes.items() if size == 0]:
            raise BadValue(f"there is nothing to draw: no value of {empty[0]} is left")
    dims = list(dict.fromkeys(dim for name in variables for dim in result[name].dims))
    # Where a join has left a setting without coordinates, the indices 0, 1, ... would pass for its values.
    unlabelled = [dim for dim in dims if dim not in result and dim in ("algorithm", *all_fields()) and dim != "seed"]
    renamed = {dim: f"parts of {dim}" for dim in unlabelled}
    labels = {renamed[dim]: [f"{dim}, part {index + 1}" for index in range(result.sizes[dim])] for dim in unlabelled}
    drawn = result.rename(renamed).assign_coords(labels)
    drawn.attrs = true_attrs(result, dims)
    return drawn, list(variables)


def variable_names(variables: str | Iterable[str]) -> list[str]:
    """Return the one name or the several that a plot was given, and refuse none at all."""
    names = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    if not names:
        raise BadValue("variables is empty; name at least one, such as 'alignment'")
    return names


def _as_numbers(variable: xr.DataArray) -> xr.DataArray:
    """Convert an array of objects to floats. Booleans become objects when a merge puts NaN among them."""
    if variable.dtype != object or any(isinstance(entry, str) for entry in variable.values.flat):
        raise BadValue(f"the variable {variable.name!r} is text, which cannot be drawn")
    return variable.astype(float)


def record_dim(result: Drawable) -> str | None:
    """Return "step" or "time", whichever is a dimension, or None for a result without a history."""
    return next((dim for dim in RECORD_DIMS if dim in result.dims), None)


def varying_sizes(values: xr.DataArray) -> dict[str, int]:
    """Return the size of each dimension that has several values."""
    return {str(dim): size for dim, size in values.sizes.items() if size > 1}


def numeric_dims(values: xr.DataArray) -> list[str]:
    """Return the dimensions that have several values, all of them numbers."""
    return [dim for dim in varying_sizes(values) if values[dim].dtype.kind in "fiu"]


def require_room(sizes: Mapping[str, int], dims: Sequence[str], limit: int, what: str) -> None:
    """Refuse dimensions whose combinations would make more than `limit` panels, lines or the like."""
    count = math.prod(sizes[dim] for dim in dims)
    if count > limit:
        raise BadValue(
            f"{' and '.join(dims)} would make {count} {what}, and at most {limit} fit; "
            "save the result, and draw part of it with .sel() or the plot command's --select"
        )


def selections(result: xr.Dataset, dims: Sequence[str]) -> list[Selection]:
    """Split a result into one part for each combination of the values of these dimensions."""
    found = []
    for index in itertools.product(*(range(result.sizes[dim]) for dim in dims)):
        part = result.isel(dict(zip(dims, index, strict=True)))
        found.append(Selection(part, _with_label(result, {dim: part[dim].item() for dim in dims})))
    return found


def fixed_settings(result: xr.Dataset) -> dict[str, Any]:
    """Return what all values of a result share: its attributes, and the coordinates that have one value."""
    single = {str(name): coord.item() for name, coord in result.coords.items() if coord.size == 1}
    return _with_label(result, result.attrs | single)


def _with_label(result: xr.Dataset, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings with `algorithm` as a `Label` if it is the user's own, though named like a built-in one."""
    if "algorithm" not in settings:
        return settings
    return settings | {"algorithm": RunSpec.from_attrs(result.attrs).mark_label(settings["algorithm"])}


def subset(settings: Point, *names: str) -> dict[str, object]:
    """Return those of the named settings that are present, in the order of the names."""
    return {name: settings[name] for name in names if name in settings}


def built_in_name(settings: Point) -> str:
    """Return the name of the algorithm if it is a built-in one, and otherwise an empty string."""
    algorithm = settings.get("algorithm", "")
    return "" if isinstance(algorithm, Label) else algorithm


def seed_median(values: xr.DataArray) -> xr.DataArray:
    """Return the median over the seeds that have a value, and NaN unless most seeds have one."""
    if "seed" not in values.dims:
        return values
    filled, has_most = _fill_sparse(values)
    if is_period(values):  # the mean of two periods is not one that any seed had
        return filled.quantile(0.5, "seed", method="lower").drop_vars("quantile").where(has_most)
    return filled.median("seed").where(has_most)


def seed_range(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the least and the greatest value over the seeds, and NaN unless most seeds have a value."""
    filled, has_most = _fill_sparse(values)
    return filled.min("seed").where(has_most), filled.max("seed").where(has_most)


def _fill_sparse(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the values with 0 unless most seeds have one, since NumPy warns where all are NaN, and the mask."""
    has_most = values.notnull().mean("seed") > 0.5
    return values.where(has_most, 0), has_most


def status_of(result: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the status of the run behind each value of a variable.

    It is None if the result has no status, or if each value stands for several runs.
    """
    values = result[name]
    known = result.get("status", result.get("diverged"))
    if known is None:
        return None
    known = known.isel({dim: -1 for dim in RECORD_DIMS if dim in known.dims and dim not in values.dims}, drop=True)
    if not set(known.dims) <= set(values.dims):
        return None
    status = known.astype(float).fillna(MISSING_STATUS)
    if values.dtype.kind == "f" and not is_event_time(values) and name != "status":
        # A value shows that its run finished, even if `status` says otherwise, as after a maximum over runs.
        status = status.where(values.isnull(), int(Status.FINISHED))
    return status.broadcast_like(values).transpose(*values.dims)


def is_event_time(variable: xr.DataArray) -> bool:
    """Return whether a variable is the time of a stage, a departure or a target, so that NaN means "not reached"."""
    return str(variable.name).startswith(("t1", "t2", "departure")) or "condition" in variable.attrs


def observed_names(result: xr.Dataset) -> list[str]:
    """Return the variables that `observe` added to a result, as far as it still has them."""
    return [name for name in RunSpec.from_attrs(result.attrs).observed if name in result.data_vars]


def tail_statistic(variable: xr.DataArray) -> tuple[str, str]:
    """Return ("loss", "max") for `loss_max`, and so on. Any other variable gives its name and an empty string."""
    name = str(variable.name)
    if name in TAIL_STATISTICS and "condition" not in variable.attrs:  # a target may have any name
        return TAIL_STATISTICS[name], name.rpartition("_")[2]
    return name, ""


def base_name(variable: xr.DataArray) -> str:
    """Return the name of the observable whose scales suit a variable, such as "loss" for `loss_max`."""
    return tail_statistic(variable)[0]


def is_period(variable: xr.DataArray) -> bool:
    """Return whether a variable holds the periods of runs, so that NaN means "none" for a run that finished."""
    if variable.name != PERIOD or "condition" in variable.attrs:
        return False
    values = variable.values[~np.isnan(variable.values)]
    return bool(np.isfinite(values).all() and (values >= 1).all() and not (values % 1).any())


def is_derived(variable: xr.DataArray) -> bool:
    """Return whether a variable's values cannot be what its name says, as in a difference or a ratio."""
    name = base_name(variable)
    if name == PERIOD and not is_event_time(variable):
        return not is_period(variable)
    if name not in (*SAMPLED_OBSERVABLES, BY_DIRECTION, *BUILT_IN_OBSERVERS) and not is_event_time(variable):
        return False
    values = variable.values[np.isfinite(variable.values)].astype(float)
    if variable.attrs.get("long_name", "").startswith(("step ", "first step ")) and (values % 0.25).any():
        return True  # medians give quarters of a step at the finest
    if name == "alignment" and (values > 1 + _ALIGNMENT_ROUNDING).any():
        return True
    return bool((values < 0).any())
