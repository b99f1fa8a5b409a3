"""Cuts a sweep into jobs for the machine at hand, and refuses what cannot run there before anything is computed.

A job is the cells that share one compiled program, since they differ only in traced numbers. For each, `resolve.py`
works out its static configuration and `routing.py` picks its engine. `Plan.compute` hands the jobs to the runner.
"""

import math
from collections.abc import Generator, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Real
from tqdm import tqdm

from .._config.experiment import Experiment, Point, SweepSpec
from .._config.formulas import first_flagged_cell
from .._config.keywords import number_field
from .._config.settings import GivenStart, Steps
from .._config.variables import Variable, result_variables
from .._fields import NumberField, Role, fields_of, traced_names
from .._integrate.dynamics import MOST_PLAIN_STEPS
from .._model.parameters import RunParams, SharedInputs, StaticConfig
from . import limits
from .devices import Machine, local_machine
from .grid import Grid, Group, Region
from .job import Arrays, Checkpointing, Job
from .placement import faster_host
from .resolve import ResolvedSpec, Spectra, resolve_spec, trace_user_schedules
from .routing import Route, Router, choose_route, forecast_route
from .runner import Prefill, Runner, progress_bar

# Cells whose `steps` is a formula share a job with those of nearly as many, each class √2 times as long as the last.
# One class ends where float32 runs begin to be compensated.
_STEP_CLASSES = np.minimum(MOST_PLAIN_STEPS * 2 ** (np.arange(-10, 41) / 2), number_field("steps").high).astype(int)


class Planned(NamedTuple):
    """A job, with what it was made from."""

    label: str  # of its algorithm
    experiment: Experiment  # of its first cell
    config: StaticConfig
    route: Route
    job: Job


class Plan:
    """A sweep on one machine.

    Attributes:
        splitting: the settings along which cells take different jobs.
        grid: the cells, which know their jobs.
        groups: the cells of each job.
        earlier_backends: those of the cells or the state that the sweep takes over from an earlier result.
        processes: how many compute it, each on such a machine; 0 if that is not known.
    """

    def __init__(
        self,
        sweep: SweepSpec,
        router: Router = choose_route,
        probed: tuple[str, ...] = (),
        machine: Machine | None = None,
    ) -> None:
        """Plan for `machine`, or for the fastest at hand. `probed` names further values that the routes record."""
        self.sweep = sweep
        self.spectra = Spectra()
        self.dtype = sweep.first.numerics.dtype
        self.earlier_backends: set[str] = set()
        self.processes = 1
        self._router = router
        self._probed = probed
        self._trace_cache = trace_user_schedules(sweep)
        self._plan_for(machine or local_machine())
        if not machine and (host := faster_host(self.groups, self.machine)):
            self._plan_for(host)
        limits.check_precision(self.dtype, self.machine, sweep)

    def with_sweep(self, sweep: SweepSpec) -> "Plan":
        """Return the plan of another sweep, to be computed by the same processes."""
        return Plan(sweep)

    def _plan_for(self, machine: Machine) -> None:
        self.machine = machine
        self._planned: dict[tuple, Planned] = {}
        limits.check_history(self.sweep.first, machine)
        self.splitting = self._splitting_settings()
        labels = {name: self.sweep.table(name) for name in self.splitting}
        labels = {name: table.copy(data=self._job_key(name, table.values)) for name, table in labels.items()}
        self.grid = Grid(self.sweep.axes, self.sweep.tied, labels, lambda point: self.at(point).job)
        self.groups: list[Group] = list(self.grid.groups(self.grid.whole))

    def at(self, point: Point) -> Planned:
        """Return the job that computes this point of the grid, and plan it if it is new."""
        key = tuple(self._job_key(name, point[name]) for name in self.splitting)
        if key not in self._planned:
            is_ragged = self._is_ragged
            resolved = self._resolved(
                {**point, "steps": self._job_key("steps", point["steps"])} if is_ragged else point
            )
            label, experiment, route = resolved.label, resolved.experiment, self._router(resolved)
            limits.check_workspace(experiment, resolved.config.classes, route.engine, route.program.cost, self.machine)
            self._warn_of_rounding(label, experiment, route)
            cells = math.prod(map(len, self.sweep.axes.values()))
            job = _make_job(experiment, route, self.spectra, cells, is_ragged)
            if experiment.ending is not None:
                job = replace(job, tail=min(experiment.ending.tail, int(job.save_at[-1])))  # a trial has fewer steps
            if experiment.predicts_departure:
                forecast = forecast_route(resolved)
                limits.check_workspace(
                    experiment, resolved.config.classes, forecast.engine, forecast.program.cost, self.machine
                )
                companion = _make_job(experiment, forecast, self.spectra, cells, is_ragged)
                job = replace(job, companions=(replace(companion, save_at=job.save_at[-1:], only_events=True),))
            self._planned[key] = Planned(label, experiment, resolved.config, route, job)
        return self._planned[key]

    @property
    def _is_ragged(self) -> bool:
        """Whether the cells of a job may end at different steps. Those with a tail must reach it together."""
        return "steps" in self.sweep.tied and self.sweep.first.ending is None

    @property
    def planned(self) -> list[Planned]:
        return list(self._planned.values())

    @property
    def routes(self) -> list[Route]:
        return [entry.route for entry in self.planned]

    @property
    def backends_in_use(self) -> set[str]:
        """Return the backends behind the values so far. A job that has had nothing to compute has none."""
        return self.earlier_backends.union(*(entry.job.backends_in_use for entry in self.planned))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return result_variables(self.sweep, len(self.groups[0].job.save_at), self._probed)

    @property
    def schedule_identities(self) -> dict[str, str]:
        """Return the identity of the trace of each of the user's schedules, by label."""
        configs = ((entry.experiment.schedule, entry.config.schedule_fn) for entry in self.planned)
        return {schedule.schedule: fn.identity for schedule, fn in configs if schedule and schedule.function and fn}

    @property
    def cell_bytes(self) -> int:
        return sum(variable.bytes for variable in self.variables.values())

    @property
    def seconds(self) -> float:
        """Return an estimate of the time that the whole grid takes on one CPU core."""
        return sum(group.cells * group.job.total_seconds for group in self.groups)

    @property
    def duration(self) -> float:
        """Return an estimate of the time that the whole grid takes on this machine."""
        return sum(group.job.duration(group.cells, self.machine) for group in self.groups)

    def check_fits_in_memory(self) -> None:
        limits.check_result_fits(self.grid.cells, self.grid.cells * self.cell_bytes, self.machine)

    def runner(self, bar: tqdm, prefill: Prefill | None = None) -> Runner:
        return Runner(self.grid, self.variables, self.machine, bar, prefill)

    def stream(
        self, chunks: Iterable[Region], bar: tqdm, prefill: Prefill | None = None
    ) -> Generator[tuple[Region, Arrays], None, None]:
        """Yield each chunk with its values, in any order. Closing the generator drops all work not yet done."""
        with self.runner(bar, prefill) as runner:
            yield from runner.stream(chunks)

    def compute(
        self, progress: bool, prefill: Prefill | None = None, checkpointing: Checkpointing | None = None
    ) -> Arrays:
        """Compute the whole grid in memory, and return an array for each variable."""
        self.check_fits_in_memory()
        with self.runner(progress_bar(self.grid.cells, progress), prefill) as runner:
            return runner.start(self.grid.whole, checkpointing).result()

    def _resolved(self, point: Point) -> ResolvedSpec:
        label, experiment = self.sweep.label_at(point), self.sweep.at(point)
        return resolve_spec(label, experiment, self.spectra, self.machine, self._trace_cache)

    @cached_property
    def _roles(self) -> dict[str, set[Role]]:
        """Return the roles of each setting that varies. It can have several, if several algorithms declare it."""
        sweep = self.sweep
        varying = [name for name in (*sweep.axes, *sweep.formulas) if name in sweep.tied or name in sweep.axes]
        roles = {}
        for name in varying:
            if name not in sweep.user_axes:
                of_algorithms = [fields_of(algorithm).get(name) for algorithm in sweep.algorithms.values()]
                declared = of_algorithms if any(of_algorithms) else [sweep.namespace.fields.get(name)]
                roles[name] = {field.role for field in declared if isinstance(field, NumberField)}
        return roles

    def _job_key(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a key for each value of a splitting setting. Values with equal keys still share a job."""
        if name == "steps" and self._is_ragged:
            return _STEP_CLASSES[np.searchsorted(_STEP_CLASSES, values)]
        return values != 0 if self._roles[name] == {Role.SWITCHES} else values

    def _splitting_settings(self) -> list[str]:
        """Return the settings that vary, but for those that every compiled program takes as traced numbers."""
        sweep = self.sweep
        if not sweep.axes:
            return []
        # Route a cell with each axis non-zero, and one at the highest rank too. They show all that shapes a program.
        switched = {name: int(np.argmax(values != 0)) for name, values in sweep.axes.items()}
        ranks = sweep.table("rank") if sweep.first.teaching else None
        highest = switched if ranks is None else switched | first_flagged_cell(ranks == ranks.max(), sweep.axes)[0]
        corners = map(sweep.point, {tuple(switched.values()), tuple(highest.values())})
        objectives = [{"objective": name} for name in sweep.values("objective")] if sweep.first.task else [{}]
        routes = [
            self._router(self._resolved({**corner, **objective, "algorithm": label, "engine": engine}))
            for corner, objective, label, engine in product(
                corners, objectives, sweep.algorithms, sweep.values("engine")
            )
        ]
        shaping = {name for name, roles in self._roles.items() if roles != {Role.TRACED}} - {"seed"}
        if any(route.has_sizes for route in routes):
            shaping |= {"d", "m"}
        if any(route.small_step for route in routes):
            shaping |= {"lam"}  # the default step follows Tr Q
        if any(route.recursion.plain_eta for route in routes):
            shaping |= {"eta"}
        if not sweep.first.covariance.is_traced:
            shaping |= set(sweep.first.covariance.also_reads)
        return [name for name in self._roles if name in shaping]

    def _warn_of_rounding(self, label: str, experiment: Experiment, route: Route) -> None:
        traits = route.recursion.traits
        if traits.rounds_own_step and route.reduction and route.reduction.config.compensated:
            limits.warn_of_lost_steps(label)
        if traits.amplifies_rounding and route.is_dense and experiment.sizes.width > 1:
            classes = self.spectra.classes(experiment)
            spread = classes.eigenvalues.max() / classes.least_teacher_eigenvalue(experiment.sizes.width)
            # A job's later cells may have a larger λ than its first.
            limits.warn_of_lost_signal(max(spread, 1 + self.sweep.values("lam").max(initial=0)), self.dtype)


def _make_job(experiment: Experiment, route: Route, spectra: Spectra, sweep_cells: int, is_ragged: bool) -> Job:
    """Return the job of an experiment. In a ragged one each cell ends at its own step, at most the experiment's."""
    dtype, seed = experiment.numerics.dtype, experiment.randomness.seed

    def numbers(columns: Arrays) -> RunParams:
        params = experiment.with_values(columns).params()
        if is_ragged:
            params = params._replace(last_step=np.asarray(columns.get("steps", 0), np.int32))
        return params if route.small_step is None else params._replace(eta=route.small_step)

    def shared(seed: int) -> SharedInputs:
        fields = route.random_inputs(seed, spectra.layout(experiment)) | spectra.shared_inputs(experiment)
        if isinstance(experiment.start, GivenStart) and experiment.start.kind == "matrix":
            fields["start"] = np.array(experiment.start.start)
        return SharedInputs(**jax.tree.map(lambda x: x.astype(dtype), fields), seed=np.uint32(seed))

    varies = {name for group in experiment.groups().values() for name in traced_names(group)}
    varies.update(experiment.goals.level_names)
    if is_ragged:
        varies.add("steps")
    if route.has_sizes:  # on roots nothing is drawn
        varies.add("seed")
    save_at = _save_points(experiment, route)
    stage_unit = route.small_step or 1.0
    return Job(route.program, dtype, frozenset(varies), numbers, shared, seed, save_at, stage_unit, sweep_cells)


def _save_points(experiment: Experiment, route: Route) -> Real[np.ndarray, " records"]:
    """Return the steps or times at which the job records its values."""
    clock = experiment.clock
    if isinstance(clock, Steps):
        if clock.every is None or clock.steps == (first := int(experiment.recorded_from)):
            return np.array([clock.steps])
        return np.r_[first, np.arange(first - first % clock.every + clock.every, clock.steps, clock.every), clock.steps]
    times = np.array(experiment.times)
    return times if route.small_step is None else np.round(times / route.small_step).astype(int)
