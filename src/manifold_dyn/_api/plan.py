"""From a request to the jobs that compute it, with every refusal made before any computing."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Real
from tqdm import tqdm

from .._integrate.program import Probe
from .._integrate.stepper import Stepper
from .._model.cell import Cell, Form, Shared, Spectrum
from .._model.spectra import FAMILIES, Eigenvalues, arrange
from .._status import OBSERVABLES, STAGES
from .._sweeps.devices import has_float64, host_memory, local_machine, tile_bytes
from .._sweeps.grid import Grid, Group
from .._sweeps.job import Arrays, Job
from .._sweeps.runner import Runner, Variable, progress_bar
from .parameters import NUMBERS
from .request import Request
from .routing import Route, choose_route

# Irrational, so that no round start is a multiple of the step, which would park a root at zero.
_FLOW_STEP = 0.01 * (1 + math.sqrt(5)) / 2
_TILE_RECORD_BYTES = 8000
_SPECTRUM_BYTES = 100  # for each eigenvalue, while they are built and sorted


class Plan:
    def __init__(self, request: Request) -> None:
        self.request, self.machine = request, local_machine()
        self.dtype = request.fixed["dtype"]
        if self.dtype == "float64" and not has_float64(self.machine):
            raise ValueError(
                f"dtype='float64' is not available on {self.machine.describe()}; pass dtype='float32' "
                "(--dtype float32), or set JAX_PLATFORMS=cpu to compute on the host"
            )
        self._eigenvalues = lru_cache(maxsize=4)(self._build_eigenvalues)
        self._built: dict[tuple, tuple[Job, Route]] = {}
        self._probe: Probe | None = None
        self._check_history()
        self.grid = Grid(request.axes, self._labels(), lambda point: self.build(point)[0])
        self.groups: list[Group] = list(self.grid.groups(self.grid.whole))

    def build(self, point: Mapping[str, Any]) -> tuple[Job, Route]:
        """The job of the cells that share one with this point of the grid."""
        key = tuple(point[name] for name in self.grid.labels)
        if key not in self._built:
            cell = self._settings_at(point)
            route = self._route(cell)
            self._check_workspace(route, cell)
            self._warn_of_lost_signal(route, cell)
            self._built[key] = self._job(cell, route)
        return self._built[key]

    def route_at(self, point: Mapping[str, Any]) -> Route:
        return self.build(point)[1]

    @property
    def routes(self) -> list[Route]:
        return [route for _, route in self._built.values()]

    @cached_property
    def variables(self) -> dict[str, Variable]:
        request = self.request
        record = (len(self.groups[0].job.marks),) if request.record_dim else ()
        names = OBSERVABLES + (("sampled_loss",) if request.has("batch") else ())
        variables = {name: Variable(self.dtype, record) for name in names}
        variables |= {"diverged": Variable("bool", record), "status": Variable("int8", record)}
        return variables | {name: Variable("float64", ()) for name in STAGES if request.stages}

    @property
    def cell_bytes(self) -> int:
        return sum(variable.bytes for variable in self.variables.values())

    @property
    def seconds(self) -> float:
        """A guess at the whole grid on one CPU core."""
        return sum(group.cells * group.job.seconds for group in self.groups)

    def check_fits_in_memory(self) -> None:
        _require_memory(
            f"the result of {self.grid.cells:,} cells",
            1.2 * self.grid.cells * self.cell_bytes,
            host_memory(),
            "write it to a .zarr output, which is filled chunk by chunk",
        )

    def attach(self, probe: Probe) -> None:
        """Record the probe's values too."""
        self._probe = probe
        for key, (job, route) in self._built.items():
            self._built[key] = replace(job, program=replace(job.program, probe=probe)), route  # type: ignore[type-var]
        self.variables |= dict.fromkeys(probe.names, self.variables["a"])

    def runner(self, bar: tqdm) -> Runner:
        return Runner(self.grid, self.variables, self.machine, bar)

    def compute(self, progress: bool) -> Arrays:
        self.check_fits_in_memory()
        with self.runner(progress_bar(self.grid.cells, progress)) as runner:
            return runner.start(self.grid.whole).result()

    def _settings_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        values = {name: value.item() if isinstance(value, np.generic) else value for name, value in point.items()}
        return {**self.request.fixed, **values}

    def _labels(self) -> dict[str, np.ndarray]:
        """An axis splits into jobs unless the compiled program takes its values as plain numbers."""
        request = self.request
        corner = {name: values[np.argmax(values != 0)] for name, values in request.axes.items()}
        routes = [self._route(self._settings_at(corner | {"algorithm": label})) for label in request.algorithms]
        traced = set(Cell._fields) - {"overlap", "weight_decay"} | {"seed"}
        if not all(route.reduction and route.reduction.size.roots for route in routes):
            traced -= {"d", "m", "seed"}
        if request.fixed["covariance"] != "spiked":
            traced -= {"d"}
        if request.is_flow and any(route.program.discrete for route in routes):
            traced -= {"lam"}  # it sets the default flow_step
        zero_or_not = ("overlap", "weight_decay")
        return {
            name: values != 0 if name in zero_or_not else values
            for name, values in request.axes.items()
            if name not in traced
        }

    def _route(self, cell: Mapping[str, Any]) -> Route:
        polar = cell["polar"]
        form = Form(
            d=cell["d"],
            m=cell.get("m", cell["d"]),
            batch=cell.get("batch", 0),
            classes=0 if cell["covariance"] == "spiked" else len(self._spectrum(cell)[0]),
            init="given" if "start" in cell else cell["init"],
            decays=bool(cell.get("weight_decay")),
            ns_steps=cell["ns_steps"] if cell["algorithm"] == "muon" else 0,
            polar=polar if polar != "auto" else "svd" if self.machine.platform == "cpu" else "matmul",
        )
        return choose_route(self.request.algorithms[cell["algorithm"]], cell, form, self.request.stages)

    def _job(self, cell: Mapping[str, Any], route: Route) -> tuple[Job, Route]:
        numbers = {name: value for name, value in self.request.fixed.items() if name in NUMBERS}
        numbers |= dict(zip(("a0", "b0", "c0"), cell.get("start", ()), strict=False))

        def shared() -> Shared:
            fields = route.random_inputs(cell["seed"], cell["d"])
            if self._probe is not None:
                fields |= self._probe.random_inputs(cell["seed"], cell["d"])
            if cell["covariance"] != "spiked":
                fields["spectrum"] = Spectrum._make(self._spectrum(cell))
            return Shared(**jax.tree.map(lambda x: x.astype(self.dtype), fields), seed=np.uint32(cell["seed"]))

        if not self.request.is_flow:
            return Job(route.program, self.dtype, numbers, shared, _recorded_steps(cell)), route
        times = np.atleast_1d(np.asarray(cell["times"], float))
        if not isinstance(route.program, Stepper):
            return Job(route.program, self.dtype, numbers, shared, times), route
        trace = cell["d"] + cell["lam"] if cell["covariance"] == "spiked" else np.dot(*self._spectrum(cell))
        step = cell.get("flow_step", _FLOW_STEP / math.sqrt(max(trace, cell["d"])))
        if times[-1] / step > NUMBERS["steps"].high:
            raise ValueError(f"times up to {times[-1]:g} need over 2e9 steps of flow_step={step:g} on the full matrix")
        job = Job(
            route.program,
            self.dtype,
            numbers | {"eta": step},
            shared,
            np.round(times / step).astype(int),
            step,
        )
        return job, route._replace(notes=route.notes | {"flow_step": step})

    def _spectrum(self, cell: Mapping[str, Any]) -> Eigenvalues:
        names = ("d", "teacher", FAMILIES[cell["covariance"]].parameter)
        return self._eigenvalues(tuple((name, cell[name]) for name in names if name in self.request.axes))

    def _build_eigenvalues(self, point: tuple[tuple[str, Any], ...]) -> Eigenvalues:
        cell = {**self.request.fixed, **dict(point)}
        family = FAMILIES[cell["covariance"]]
        size = family.size(cell)
        _require_memory(f"a spectrum of {size:,} eigenvalues", _SPECTRUM_BYTES * size, host_memory(), "lower d")
        values, counts = arrange(family.build(cell), cell.get("teacher"))
        if values[0] < np.finfo(self.dtype).tiny ** 0.5 or values.max() > NUMBERS["lam"].high:
            raise ValueError(
                f"the spectrum runs from {values.max():g} down to the teacher's {values[0]:g}; in {self.dtype} "
                f"these must lie between {np.finfo(self.dtype).tiny ** 0.5:.0e} and {NUMBERS['lam'].high:g}"
            )
        return values, counts

    def _warn_of_lost_signal(self, route: Route, cell: Mapping[str, Any]) -> None:
        """A dense polar factor cannot tell a singular value near the rounding of the largest from zero."""
        dense = route.reduction is None or route.reduction.size.rows
        if cell["algorithm"] not in ("specgd", "specgf") or not dense:
            return
        if cell["covariance"] == "spiked":
            spread = 1 + self.request.values("lam").max()
        else:
            spread = self._spectrum(cell)[0].max() / self._spectrum(cell)[0][0]
        if spread * np.finfo(self.dtype).eps > 0.005:
            warnings.warn(
                f"Q's largest eigenvalue is {spread:.0e} times the teacher's, so in {self.dtype} the polar factor of "
                "a dense gradient can lose the signal to rounding, and SpecGD then aligns too slowly or never",
                RuntimeWarning,
                stacklevel=2,
            )

    def _check_history(self) -> None:
        fixed = self.request.fixed
        if self.request.record_dim == "time":  # a flow's tile records all its times in one call
            count = len(fixed["times"])
            needed = _TILE_RECORD_BYTES * count * self.machine.workers
            _require_memory(f"a flow recorded at {count:,} times", needed, self.machine.memory, "give fewer times")
        if "every" in fixed:
            records = fixed["steps"] // fixed["every"] + 1
            _require_memory(
                f"a history of {records:,} steps",
                200 * records,
                host_memory(),
                "record fewer with every=n (--every)",
            )

    def _check_workspace(self, route: Route, cell: Mapping[str, Any]) -> None:
        cost = route.program.cost
        what = f"d={cell['d']}, m={cell.get('m', cell['d'])}" + (f", batch={cell['batch']}" if "batch" in cell else "")
        _require_memory(
            f"one run at {what} on the {route.notes['engine']} engine",
            tile_bytes(cost, 2 if cost.shared else 1, self.dtype),
            self.machine.memory,
            "use smaller sizes, or a setting that the reduced engine covers",
        )


def _recorded_steps(cell: Mapping[str, Any]) -> Real[np.ndarray, " records"]:
    return (
        np.r_[np.arange(0, cell["steps"], cell["every"]), cell["steps"]]
        if "every" in cell
        else np.array([cell["steps"]])
    )


def _require_memory(what: str, needed: float, free: int, advice: str) -> None:
    if needed > free:
        raise ValueError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free; {advice}"
        )
