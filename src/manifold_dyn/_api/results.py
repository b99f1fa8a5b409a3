"""Labelling results, and reading their settings back."""

import itertools
import json
import warnings
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from .._status import FORMAT_VERSION, STATUS_ATTRS, Status
from .._sweeps.job import Arrays
from .._version import __version__
from .algorithms import fingerprint
from .plan import Plan


@cache
def _versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "optax", "diffrax", "numpy", "xarray", "zarr")
    return {"manifold_dyn_version": __version__} | {f"{name}_version": version(name) for name in libraries}


def provenance(kind: str, device: str) -> dict[str, Any]:
    return {"kind": kind, "format_version": FORMAT_VERSION, "device": device} | _versions()


def dims_of(plan: Plan) -> tuple[str, ...]:
    record = plan.request.record_dim
    return (*plan.request.axes, *([record] if record else []))


def frame(plan: Plan, kind: str) -> xr.Dataset:
    """The coordinates and attributes of a result."""
    request, routes = plan.request, plan.routes
    coords: dict[str, Any] = dict(request.axes)
    if request.record_dim:
        coords[request.record_dim] = request.fixed["times"] if request.is_flow else plan.groups[0].job.marks

    notes: dict[str, Any] = {}
    for name in dict.fromkeys(itertools.chain(*(route.notes for route in routes))):
        found = {route.notes[name] for route in routes if name in route.notes}
        notes[name] = found.pop() if len(found) == 1 else "mixed"
    if notes["reduction"] == "mixed":
        coords["reduction"] = _reduction_of_each(plan)

    settings = dict(request.fixed)
    if notes["engine"] != "mixed":
        settings["engine"] = notes["engine"]  # so that a rerun takes this route, whatever `auto` becomes
    if kind == "sweep":
        settings["stages"] = request.stages
    flat = {name: value for name, value in request.fixed.items() if name not in ("spectrum", "times")}
    if "d" in flat and not request.has("m"):
        flat["m"] = flat["d"]
    d, m = (int(request.values(name if request.has(name) else "d")[0]) for name in ("d", "m"))
    own = {label: fingerprint(entry, d, m) for label, entry in request.algorithms.items() if not isinstance(entry, str)}
    attrs = flat | notes | provenance(kind, plan.machine.describe())
    attrs |= {"settings": json.dumps(settings), "axes": json.dumps(list(request.axes))}
    return xr.Dataset(coords=coords, attrs=attrs | ({"optimizers": json.dumps(own)} if own else {}))


def _reduction_of_each(plan: Plan) -> xr.Variable:
    axes = plan.request.axes
    dims = list(plan.grid.labels)
    names = np.empty([len(axes[dim]) for dim in dims], object)
    for index in np.ndindex(names.shape):
        point = {name: values[0] for name, values in axes.items()}
        point |= {dim: axes[dim][at] for dim, at in zip(dims, index, strict=True)}
        names[index] = plan.route_at(point).notes["reduction"]
    return xr.Variable(dims, names)


def label(plan: Plan, kind: str, arrays: Arrays) -> xr.Dataset:
    dims = dims_of(plan)
    variables = {
        name: xr.Variable(dims[: arrays[name].ndim], arrays[name], STATUS_ATTRS if name == "status" else None)
        for name in plan.variables
    }
    return frame(plan, kind).assign(variables)


def count_failures(plan: Plan, status: np.ndarray) -> int:
    if not plan.request.is_flow:
        return 0
    return int(np.count_nonzero((status[..., -1] if plan.request.record_dim else status) == int(Status.FAILED)))


def warn_of_failures(failed: int, cells: int) -> None:
    if failed:
        warnings.warn(
            f"the solver failed in {failed:,} of {cells:,} cells, whose values are NaN from there on and whose "
            "status is 2; for GF, raise max_steps or loosen rtol and atol",
            RuntimeWarning,
            stacklevel=3,
        )


def settings_of(result: xr.Dataset) -> dict[str, Any]:
    """The keywords that compute a result again, as in `md.sweep(**md.settings_of(grid))`.

    An optax optimizer of your own is stored by its label only: pass it again as `algorithm`.
    """
    if not isinstance(result, xr.Dataset) or "settings" not in result.attrs:
        raise ValueError("result has no 'settings' attribute; pass a Dataset that manifold-dyn returned or stored")
    axes = json.loads(result.attrs.get("axes", "[]"))
    for name in axes:
        if name not in result.coords:
            raise ValueError(f"result has lost its axis {name!r}, so its settings are not complete")
    return {name: result[name].values.tolist() for name in axes} | json.loads(result.attrs["settings"])
