"""A study on this machine: its grid, cut into jobs."""

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._experiment.covariances import Spectral
from .._experiment.experiment import Experiment, Study
from .._experiment.keywords import all_specs, number_spec
from .._experiment.parts import Steps
from .._experiment.ties import at_cell
from .._integrate.summation import MOST_PLAIN_STEPS
from .._model.stages import STAGE_NAMES
from .._model.targets import FIRST
from .._points import Point
from .._settings import Number, Role, specs_of
from .._status import BY_DIRECTION, DIRECTION, OBSERVABLES, Pair, Status
from .._sweeps.devices import Machine, local_machine
from .._sweeps.grid import Grid, Group
from .._sweeps.job import Arrays, Job
from .._sweeps.pauses import Pauses
from .._sweeps.runner import Known, Runner, Variable, progress_bar
from . import limits
from .courses import own_courses
from .jobs import make_job
from .placement import better_host
from .routing import Route, Router, choose_route, forecast_route
from .shaping import Shaped, Spectra, shape

# Cells whose `steps` is a formula share a job with those of nearly as many, each class √2 times as long as the last.
# One class ends where float32 runs begin to be compensated.
_STEP_CLASSES = np.minimum(MOST_PLAIN_STEPS * 2 ** (np.arange(-10, 41) / 2), number_spec("steps").high).astype(int)


class Planned(NamedTuple):
    label: str
    experiment: Experiment  # the first of the job's cells
    route: Route
    job: Job


class Plan:
    def __init__(
        self, study: Study, router: Router = choose_route, probed: tuple[str, ...] = (), machine: Machine | None = None
    ) -> None:
        """`probed` names the further values that the router's programs record. A given machine is kept."""
        self.study, self.spectra, self.dtype = study, Spectra(), study.first.numerics.dtype
        self._router, self._probed = router, probed
        self._examined = own_courses(study)
        self._plan_for(machine or local_machine())
        if not machine and (host := better_host(self.machine, self.groups)):
            self._plan_for(host)
        limits.check_precision(self.dtype, self.machine)

    def _plan_for(self, machine: Machine) -> None:
        self.machine = machine
        self._planned: dict[tuple, Planned] = {}
        limits.check_history(self.study.first, machine)
        self.splitting = self._splitting()
        labels = {name: self.study.table(name) for name in self.splitting}
        labels = {name: table.copy(data=self._kind(name, table.values)) for name, table in labels.items()}
        self.grid = Grid(self.study.axes, self.study.tied, labels, lambda point: self.at(point).job)
        self.groups: list[Group] = list(self.grid.groups(self.grid.whole))

    def at(self, point: Point) -> Planned:
        """For the cells that share a job with this point of the grid."""
        key = tuple(self._kind(name, point[name]) for name in self.splitting)
        if key not in self._planned:
            is_ragged = "steps" in self.study.tied
            shaped = self._shaped({**point, "steps": self._kind("steps", point["steps"])} if is_ragged else point)
            label, experiment, route = shaped.label, shaped.experiment, self._router(shaped)
            limits.check_workspace(experiment, route.engine, route.program.cost, self.machine)
            self._warn_of_rounding(label, experiment, route)
            job = make_job(experiment, route, self.spectra, is_ragged)
            if experiment.predicts_departure:
                forecast = forecast_route(shaped)
                limits.check_workspace(experiment, forecast.engine, forecast.program.cost, self.machine)
                companion = make_job(experiment, forecast, self.spectra, is_ragged)
                job = replace(job, companions=(replace(companion, marks=job.marks[-1:]),))
            self._planned[key] = Planned(label, experiment, route, job)
        return self._planned[key]

    @property
    def planned(self) -> list[Planned]:
        return list(self._planned.values())

    @property
    def routes(self) -> list[Route]:
        return [entry.route for entry in self.planned]

    @cached_property
    def variables(self) -> dict[str, Variable]:
        first = self.study.first
        record = (len(self.groups[0].job.marks),) if first.record_dim else ()
        names = OBSERVABLES + (("sampled_loss",) if first.batch else ()) + self._probed
        variables = {name: Variable(self.dtype, record) for name in names}
        if first.records_directions:
            most = int(self.study.values("rank").max())
            variables[BY_DIRECTION] = Variable(self.dtype, (*record, most), last_dim=DIRECTION)
        variables |= {"diverged": Variable("bool", record, False)}
        variables |= {"status": Variable("int8", record, int(Status.PENDING), Status)}
        variables |= {name: Variable("float64", ()) for name in STAGE_NAMES if first.stages}
        unit = "step" if isinstance(first.clock, Steps) else "time"
        for name, text in first.goals.texts:
            variables[name] = Variable(
                "float64", (), notes={"condition": text, "long_name": f"{unit} from which {text}"}
            )
            variables[name + FIRST] = Variable(
                "float64", (), notes={"condition": text, "long_name": f"first {unit} with {text}"}
            )
        if first.predicts_departure:
            variables |= {"departure": Variable("float64", ()), "departure_pair": Variable("int8", (), 0, Pair)}
            if isinstance(first.covariance, Spectral):
                variables |= dict.fromkeys(("departure_q1", "departure_q2"), Variable("float64", ()))
        return variables

    @property
    def cell_bytes(self) -> int:
        return sum(variable.bytes for variable in self.variables.values())

    @property
    def seconds(self) -> float:
        """A guess at the whole grid on one CPU core."""
        return sum(group.cells * group.job.total_seconds for group in self.groups)

    @property
    def duration(self) -> float:
        """A guess at the whole grid on this machine."""
        return sum(group.job.duration(group.cells, self.machine) for group in self.groups)

    def check_fits_in_memory(self) -> None:
        limits.check_result_fits(self.grid.cells, self.grid.cells * self.cell_bytes)

    def runner(self, bar: tqdm, known: Known | None = None) -> Runner:
        return Runner(self.grid, self.variables, self.machine, bar, known)

    def compute(self, progress: bool, known: Known | None = None, pauses: Pauses | None = None) -> Arrays:
        self.check_fits_in_memory()
        with self.runner(progress_bar(self.grid.cells, progress), known) as runner:
            return runner.start(self.grid.whole, pauses).result()

    def _shaped(self, point: Point) -> Shaped:
        label, experiment = self.study.label_at(point), self.study.at(point)
        return shape(label, experiment, self.spectra, self.machine, self._examined)

    @cached_property
    def _roles(self) -> dict[str, set[Role]]:
        """Of each setting that varies, in all parts that have it."""
        study, specs = self.study, all_specs()
        varying = [name for name in (*study.axes, *study.formulas) if name in study.tied or name in study.axes]
        found = {name: [specs_of(part).get(name) for part in study.algorithms.values()] for name in varying}
        return {
            name: {spec.role for spec in (own if any(own) else [specs.get(name)]) if isinstance(spec, Number)}
            for name, own in found.items()
            if name not in study.own
        }

    def _kind(self, name: str, values: np.ndarray) -> np.ndarray:
        """Of a setting that splits jobs, values of one kind still share a job."""
        if name == "steps" and name in self.study.tied:
            return _STEP_CLASSES[np.searchsorted(_STEP_CLASSES, values)]
        return values != 0 if self._roles[name] == {Role.SWITCHES} else values

    def _splitting(self) -> list[str]:
        """A setting that varies splits into jobs unless every compiled program takes its values as plain numbers."""
        study = self.study
        if not study.axes:
            return []
        # Between them, these cells have every route that needs more splitting than another.
        switched = {name: int(np.argmax(values != 0)) for name, values in study.axes.items()}
        ranks = study.table("rank") if study.first.teaching else None
        highest = switched if ranks is None else switched | at_cell(ranks == ranks.max(), study.axes)[0]
        corners = map(study.point, {tuple(switched.values()), tuple(highest.values())})
        routes = [
            self._router(self._shaped({**corner, "algorithm": label, "engine": engine}))
            for corner, label, engine in product(corners, study.algorithms, study.values("engine"))
        ]
        shaping = {name for name, roles in self._roles.items() if roles != {Role.TRACED}} - {"seed"}
        if any(route.has_sizes for route in routes):
            shaping |= {"d", "m"}
        if any(route.small_step for route in routes):
            shaping |= {"lam"}  # the default step follows Tr Q
        if any(route.recursion.plain_eta for route in routes):
            shaping |= {"eta"}
        if isinstance(study.first.covariance, Spectral):
            shaping |= set(study.first.covariance.also_reads)
        return [name for name in self._roles if name in shaping]

    def _warn_of_rounding(self, label: str, experiment: Experiment, route: Route) -> None:
        traits = route.recursion.traits
        if traits.rounds_own_step and route.reduction and route.reduction.form.compensated:
            limits.warn_of_lost_steps(label)
        if traits.evens_out and route.is_dense:
            if isinstance(experiment.covariance, Spectral):
                values = self.spectra.of(experiment)[0]
                limits.warn_of_lost_signal(values.max() / values[0], self.dtype)
            else:
                limits.warn_of_lost_signal(1 + self.study.values("lam").max(), self.dtype)
