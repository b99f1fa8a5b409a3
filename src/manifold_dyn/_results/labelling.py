"""Labelling results."""

import itertools
import json
import warnings
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from .._analysis.edge import caution, cells_beyond
from .._experiment.parts import Times
from .._planning.plan import Plan
from .._planning.routing import Route
from .._status import (
    AS_FIRST_RELEASED,
    DIRECTION,
    FOLDED,
    FORMAT_VERSION,
    NUMERICS_REVISION,
    Status,
)
from .._sweeps.job import Arrays
from .._version import __version__
from .claims import extents_of
from .identity import identity_attrs


@cache
def _versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "optax", "diffrax", "numpy", "xarray", "zarr")
    return {"manifold_dyn_version": __version__} | {f"{name}_version": version(name) for name in libraries}


def provenance(kind: str, device: str) -> dict[str, Any]:
    revisions = {"format_version": FORMAT_VERSION, "numerics_revision": NUMERICS_REVISION}
    return {"kind": kind, **revisions, "device": device} | _versions()


def frame(plan: Plan, kind: str, variables: dict[str, xr.Variable] | None = None) -> xr.Dataset:
    """The coordinates and attributes of a result, and its variables if they are at hand."""
    study, routes, clock = plan.study, plan.routes, plan.study.first.clock
    coords: dict[str, Any] = dict(study.axes) | {name: value for name, value in study.own.items() if value is not None}
    coords |= {name: study.table(name) for name in study.formulas}
    if record := study.first.record_dim:
        coords[record] = study.first.times if isinstance(clock, Times) else plan.groups[0].job.marks
    if study.first.records_directions:
        coords[DIRECTION] = np.arange(study.values("rank").max()) + 1

    notes: dict[str, Any] = {}
    for name in dict.fromkeys(itertools.chain(*(route.notes for route in routes))):
        found = {route.notes[name] for route in routes if name in route.notes}
        notes[name] = found.pop() if len(found) == 1 else "mixed"
    if notes["reduction"] == "mixed":
        coords["reduction"] = _reduction_of_each(plan)

    fixed, settings = study.fixed(), _with_its_route(study.keywords(), notes, routes)
    if kind == "sweep":
        settings["stages"] = study.first.stages
    flat = {name: value for name, value in fixed.items() if name not in ("spectrum", "times", "departure")}
    # netCDF has no truth values, and no tables.
    flat = {name: int(x) if isinstance(x, bool) else x for name, x in flat.items() if np.ndim(x) < 2}
    if "d" in flat and study.first.sizes.m is None:
        flat["m"] = flat["d"]
    attrs = flat | notes | provenance(kind, plan.machine.describe()) | identity_attrs(plan)
    attrs |= {"settings": json.dumps(settings), "axes": json.dumps(list(study.axes)), "extents": extents_of(study.axes)}
    result = xr.Dataset(variables, coords, attrs)
    if cells_beyond(result):
        result.attrs["caution"] = caution(result.attrs)
    return result


def _with_its_route(settings: dict[str, Any], notes: dict[str, Any], routes: list[Route]) -> dict[str, Any]:
    """So that a rerun takes this route, whatever `auto` becomes. But for a fold, the engine tells the reduction."""
    asked, is_folded = settings.pop("reduction", "auto"), FOLDED in (route.notes["reduction"] for route in routes)
    if "engine" not in settings:  # it is an axis
        return settings | ({"reduction": asked} if is_folded or asked not in ("auto", AS_FIRST_RELEASED) else {})
    if is_folded:
        return settings | (
            {"engine": "reduced", "reduction": FOLDED} if notes["reduction"] == FOLDED else {"reduction": asked}
        )
    return settings | ({} if notes["engine"] == "mixed" else {"engine": notes["engine"]})


def _reduction_of_each(plan: Plan) -> xr.Variable:
    axes = plan.study.axes
    tables = [plan.grid.labels[name] for name in plan.splitting if name != "steps" or name in axes]
    dims = [dim for dim in axes if any(dim in table.dims for table in tables)]
    names = np.empty([len(axes[dim]) for dim in dims], object)
    for index in np.ndindex(names.shape):
        at = dict(zip(dims, index, strict=True))
        names[index] = plan.at(plan.study.point(tuple(at.get(dim, 0) for dim in axes))).route.notes["reduction"]
    return xr.Variable(dims, names)


def label(plan: Plan, kind: str, arrays: Arrays) -> xr.Dataset:
    axes, record = plan.study.axes, plan.study.first.record_dim
    variables = {
        name: xr.Variable(variable.dims(axes, record), arrays[name], variable.attrs)
        for name, variable in plan.variables.items()
    }
    return frame(plan, kind, variables)


def count_failures(plan: Plan, status: np.ndarray) -> int:
    if not isinstance(plan.study.first.clock, Times):
        return 0
    return int(np.count_nonzero((status[..., -1] if plan.study.first.record_dim else status) == int(Status.FAILED)))


def warn_of_failures(failed: int, cells: int) -> None:
    if failed:
        warnings.warn(
            f"the solver failed in {failed:,} of {cells:,} cells, whose values are NaN from there on and whose "
            "status is 2; for GF, raise max_steps or loosen rtol and atol",
            RuntimeWarning,
            stacklevel=3,
        )
