"""Picking what to draw from a result, and drawing a line with its band over seeds."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._errors import BadType, BadValue
from .._experiment.keywords import TEXT_AXES
from .._status import Label, as_label


def require(result: object, variables: Sequence[str]) -> None:
    if not isinstance(result, xr.Dataset):
        raise BadType(f"expected a Dataset from manifold-dyn, got {type(result).__name__}")
    for name in variables:
        if name not in result.data_vars:
            hint = "; stage times need stages=True (--stages)" if name.startswith(("t1", "t2")) else ""
            raise BadValue(f"the result has no variable {name!r}; it has {', '.join(map(str, result))}{hint}")
        if result[name].dtype.kind not in "fiub":
            raise BadValue(f"the variable {name!r} is text, which cannot be drawn")


def long_dims(values: xr.DataArray) -> list[str]:
    return [str(dim) for dim in values.dims if values.sizes[dim] > 1]


def record_dim(result: xr.Dataset | xr.DataArray) -> str | None:
    return next((dim for dim in ("step", "time") if dim in result.dims), None)


def settings_at(result: xr.Dataset) -> dict[str, Any]:
    """The attributes, with the coordinates that a selection has left with one value."""
    single = {str(name): coord.item() for name, coord in result.coords.items() if coord.size == 1}
    return _marked(result, result.attrs | single)


def _marked(result: xr.Dataset, settings: dict[str, Any]) -> dict[str, Any]:
    return (
        settings | {"algorithm": as_label(settings["algorithm"], result.attrs)} if "algorithm" in settings else settings
    )


def built_in_name(settings: Mapping[str, Any]) -> str:
    """Empty for an optimizer of the user's own, whatever its label."""
    algorithm = settings.get("algorithm", "")
    return "" if isinstance(algorithm, Label) else algorithm


def long_sizes(values: xr.DataArray) -> dict[str, int]:
    return {dim: values.sizes[dim] for dim in long_dims(values)}


def numeric_dims(sizes: Mapping[str, int]) -> list[str]:
    return [dim for dim in sizes if dim not in TEXT_AXES]


def require_room(sizes: Mapping[str, int], dims: Sequence[str], most: int, what: str) -> None:
    count = math.prod(sizes[dim] for dim in dims)
    if count > most:
        raise BadValue(
            f"{' and '.join(dims)} would make {count} {what}, and at most {most} fit; "
            "save the result, and draw part of it with .sel() or the plot command's --select"
        )


def combinations(result: xr.Dataset, dims: Sequence[str]) -> list[dict[str, Any]]:
    points = itertools.product(*(result[dim].values for dim in dims))
    return [_marked(result, dict(zip(dims, point, strict=True))) for point in points]


def over_seeds(values: xr.DataArray, quantile: float) -> xr.DataArray:
    """Among the seeds that have a value, where most have one."""
    if "seed" not in values.dims:
        return values
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        reduce = {0: values.min, 0.5: values.median, 1: values.max}[quantile]
        return reduce("seed").where(values.notnull().mean("seed") > 0.5)


def draw_line(axes: Axes, x: np.ndarray, values: xr.DataArray, banded: bool = True, **style: Any) -> None:
    """The median over seeds, in a band from their least to their greatest value."""
    banded = banded and "seed" in values.dims
    (line,) = axes.plot(x, (over_seeds(values, 0.5) if banded else values).values.ravel(), **style)
    if banded:
        low, high = (over_seeds(values, end).values.ravel() for end in (0, 1))
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def mark_divergence(axes: Axes, dim: str, x: np.ndarray, result: xr.Dataset, colour: Any) -> None:
    """A cross on the top edge wherever a run diverged; along a run, only where the first one did."""
    if "diverged" in result and result["diverged"].any():
        flags = result["diverged"].any([other for other in result["diverged"].dims if other != dim])
        at = x[flags.values][: 1 if dim in ("step", "time") else None]
        style = {
            "color": colour,
            "transform": axes.get_xaxis_transform(),
            "clip_on": False,
            "label": "diverged",
        }
        axes.plot(at, np.ones(len(at)), "X", markersize=6, **style)


def limit_log_range(axes: Axes, decades: float = 14) -> None:
    """A spike that falls to 1e-300 would flatten everything else."""
    values = np.hstack([np.empty(0), *(line.get_ydata() for line in axes.lines)])
    values = values[np.isfinite(values) & (values > 0)]
    if values.size:
        axes.set_yscale("log", nonpositive="clip")
        axes.set_ylim(max(values.min(), min(values.max(), 10) * 10.0**-decades) / 2, values.max() * 2)


def shared_legend(figure: Any, columns: int = 7) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {label: handle for handle, label in zip(handles, labels, strict=True) if label not in entries}
    if entries:
        columns = min(columns, len(entries), int(figure.get_figwidth() / 1.15))
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
