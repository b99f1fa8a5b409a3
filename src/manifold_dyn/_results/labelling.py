"""Gives the arrays that a plan has computed their dimensions, coordinates and attributes, as an xarray Dataset."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import version

import jax
import numpy as np
import xarray as xr

from .._analysis.edge import beyond_edge, caution, cells_beyond, has_beyond_edge
from .._config.settings import Times
from .._config.spec import RunSpec
from .._engines.reduced.filippov import Regime
from .._engines.reduced.spectral_flow import SpectralFlow
from .._execution.devices import Machine, numerics
from .._execution.job import Arrays, Job
from .._execution.plan import Plan
from .._model.parameters import RunParams
from .._status import BEYOND_EDGE, DIRECTION, FOLDED, FORMAT_VERSION, NUMERICS_REVISION, Status
from .._version import __version__
from .backends import record_backends
from .identity import code_records
from .metadata import extents_of


def label(plan: Plan, kind: str, arrays: Arrays) -> xr.Dataset:
    """Return the result of a plan, of the given `kind`, from its computed arrays."""
    axes, record_dim = plan.sweep.axes, plan.sweep.first.record_dim
    variables = {
        name: xr.Variable(variable.dims(axes, record_dim), arrays[name], variable.attrs)
        for name, variable in plan.variables.items()
    }
    result = frame(plan, kind, variables)
    if has_beyond_edge(plan.sweep.spec):
        result[BEYOND_EDGE] = beyond_edge(result, variables["status"])
    return record_backends(result, plan.backends_in_use)


def frame(plan: Plan, kind: str, variables: dict[str, xr.Variable] | None = None) -> xr.Dataset:
    """Return a Dataset with the coordinates and attributes of a plan's result, and its variables if they are given."""
    sweep, choices = plan.sweep, _route_choices(plan)
    coords = _coordinates(plan)
    if choices["reduction"] == "mixed":
        coords["reduction"] = _reduction_of_each_cell(plan)
    spec = replace(_with_its_route(plan, choices), code=code_records(plan, with_fingerprints=kind == "sweep"))
    if kind == "sweep":
        spec = spec.with_settings({"stages": sweep.first.stages})
    attrs = _flat_settings(plan) | choices | provenance(kind, plan.machine.describe())
    result = xr.Dataset(variables, coords, attrs | spec.to_attrs() | {"extents": extents_of(sweep.axes)})
    if cells_beyond(result):
        result.attrs["caution"] = caution(result.attrs)
    return result


def provenance(kind: str, device: str) -> dict[str, object]:
    """Return the attributes that every result has: its kind, the device, and the versions that computed it."""
    revisions = {"format_version": FORMAT_VERSION, "numerics_revision": NUMERICS_REVISION}
    return {"kind": kind, **revisions, "device": device, **_versions()}


def count_failures(plan: Plan, status: np.ndarray) -> int:
    """Return in how many cells the solver of a flow has failed."""
    if not isinstance(plan.sweep.first.clock, Times):
        return 0
    final = status[..., -1] if plan.sweep.first.record_dim else status
    return int(np.count_nonzero(final == int(Status.FAILED)))


def warn_of_failures(failed: int, cells: int) -> None:
    """Warn the caller of an entry point if any cell has failed."""
    if failed:
        warnings.warn(
            f"the solver failed in {failed:,} of {cells:,} cells, whose values are NaN from there on and whose "
            "status is 2; for GF, raise max_steps or loosen rtol and atol",
            RuntimeWarning,
            stacklevel=3,
        )


def regime_changes(job: Job, machine: Machine) -> dict[str, xr.Variable]:
    """Return the variables over `event` of a run of exact SpecGF: each change of regime after the start."""
    if not isinstance(job.program, SpectralFlow):
        return {}
    with numerics(job.dtype, machine):
        starts, regimes = map(np.asarray, _compiled_pieces(job.program)(job.params({}, ())))
    # A regime that lasts no longer than rounding is none.
    lasting = np.diff(starts, append=np.inf) > 64 * np.finfo(starts.dtype).eps * starts.clip(1)
    starts, regimes = starts[lasting], regimes[lasting]
    piece, root = np.nonzero((regimes[1:] != regimes[:-1]) & (starts[1:, None] <= job.save_at[-1]))
    names = np.array([regime.name.lower() for regime in Regime], object)
    return {
        "event_time": xr.Variable("event", starts[piece + 1]),
        "event_coordinate": xr.Variable("event", np.array(["a", "b", "c"], object)[root]),
        "event_regime": xr.Variable("event", names[regimes[piece + 1, root]]),
    }


@cache
def _compiled_pieces(flow: SpectralFlow) -> Callable[[RunParams], tuple[jax.Array, jax.Array]]:
    return jax.jit(flow.pieces)


@cache
def _versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "optax", "diffrax", "numpy", "xarray", "zarr")
    return {"manifold_dyn_version": __version__} | {f"{name}_version": version(name) for name in libraries}


def _coordinates(plan: Plan) -> dict[str, object]:
    sweep, first = plan.sweep, plan.sweep.first
    coords: dict[str, object] = dict(sweep.axes)
    coords |= {name: value for name, value in sweep.user_axes.items() if value is not None}
    coords |= {name: sweep.table(name) for name in sweep.formulas}
    if first.record_dim:
        coords[first.record_dim] = first.times if isinstance(first.clock, Times) else plan.groups[0].job.save_at
    if first.records_directions:
        coords[DIRECTION] = np.arange(sweep.values("rank").max()) + 1
    return coords


def _flat_settings(plan: Plan) -> dict[str, object]:
    """Return the fixed settings as attributes of their own, as in `result.d`. netCDF has no booleans and no tables."""
    flat: dict[str, object] = {}
    for name, value in plan.sweep.fixed.items():
        is_long = name == "teacher_vector" and isinstance(value, list)
        if name not in ("spectrum", "times", "departure") and not is_long and np.ndim(value) < 2:
            flat[name] = int(value) if isinstance(value, bool) else value
    if observed := plan.sweep.first.observed:
        flat["observe"] = ",".join(observed)  # netCDF would read a list of one name back as a text
    if "d" in flat and plan.sweep.first.sizes.m is None:
        flat["m"] = flat["d"]
    return flat


def _route_choices(plan: Plan) -> dict[str, object]:
    """Return what the routes have chosen, such as the engine and the reduction, or "mixed" where they differ."""
    found: dict[str, set[object]] = {}
    for route in plan.routes:
        for name, value in route.notes.items():
            found.setdefault(name, set()).add(value)
    return {name: values.pop() if len(values) == 1 else "mixed" for name, values in found.items()}


def _with_its_route(plan: Plan, choices: dict[str, object]) -> RunSpec:
    """Return the plan's spec with settings under which a rerun takes the same route, whatever "auto" comes to mean.

    The engine alone tells the reduction, unless some cell is on folded rows.
    """
    spec, asked = plan.sweep.spec, plan.sweep.first.numerics
    settings = {name: value for name, value in spec.settings.items() if name != "reduction"}
    has_folded_cells = any(route.notes["reduction"] == FOLDED for route in plan.routes)
    if "engine" in spec.axes:
        if has_folded_cells or asked.names_a_reduction:
            settings["reduction"] = asked.reduction
    elif choices["reduction"] == FOLDED:
        settings |= {"engine": "reduced", "reduction": FOLDED}
    elif has_folded_cells:
        settings["reduction"] = asked.reduction
    elif choices["engine"] != "mixed":
        settings["engine"] = str(choices["engine"])
    return replace(spec, settings=settings)


def _reduction_of_each_cell(plan: Plan) -> xr.Variable:
    """Return the coordinate `reduction`, over the axes along which the sweep splits into jobs."""
    axes = plan.sweep.axes
    tables = [plan.grid.labels[name] for name in plan.splitting if name != "steps" or name in axes]
    dims = [dim for dim in axes if any(dim in table.dims for table in tables)]
    names = np.empty([len(axes[dim]) for dim in dims], object)
    for index in np.ndindex(names.shape):
        at = dict(zip(dims, index, strict=True))
        names[index] = plan.at(plan.sweep.point(tuple(at.get(dim, 0) for dim in axes))).route.notes["reduction"]
    return xr.Variable(dims, names)
