"""Defines what a call computes: an `Experiment` for one run, and a `SweepSpec` for a grid of them.

`parse.py` builds them, and `_execution/plan.py` turns them into jobs. Unlike a `RunSpec` they hold the user's live
code, and the values of the formulas. Both are valid by the time that anything below the entry points sees them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import Shaped

from .._fields import Settings, values_of, with_values
from .._model.eigenspaces import TeacherSpec
from .._model.parameters import LossKind, RunParams
from ..algorithms import Algorithm
from ..algorithms._adapter import own_numbers
from ..algorithms._flow import Flow
from .formulas import Goals
from .keywords import Namespace
from .settings import (
    Covariance,
    Ending,
    GivenStart,
    Levels,
    Numerics,
    Observing,
    Randomness,
    Schedule,
    Sizes,
    Start,
    Steps,
    Task,
    Teaching,
    Times,
)
from .spec import Axis, Formula, RunSpec, Value, defaults_of, json_value

Point = Mapping[str, Any]  # one cell of a grid: a value of each axis, and of all that is tied to them


def point_of(axes: Mapping[str, np.ndarray], tied: Mapping[str, xr.Variable], index: Mapping[Any, Any]) -> Point:
    """Return the values of the cell at these positions along the axes."""
    point = {name: values[index[name]] for name, values in axes.items()}
    return point | {name: table.values[tuple(index[dim] for dim in table.dims)] for name, table in tied.items()}


@dataclass(frozen=True)
class Experiment:
    """The settings of one run, in typed groups."""

    algorithm: Algorithm | Flow
    sizes: Sizes
    covariance: Covariance
    start: Start
    randomness: Randomness
    clock: Steps | Times  # Times for a flow, and only for one
    levels: Levels
    numerics: Numerics
    stages: bool
    schedule: Schedule | None = None
    teaching: Teaching | None = None
    task: Task | None = None
    ending: Ending | None = None
    observing: Observing | None = None
    goals: Goals = Goals()
    recorded_from: float = 0  # the step or time at which a run that continues another begins its records

    @property
    def recursion(self) -> Algorithm:
        """Return the discrete algorithm: for a flow, the one that tends to it as η → 0."""
        return self.algorithm.limit_of if isinstance(self.algorithm, Flow) else self.algorithm

    @property
    def batch(self) -> int | None:
        return self.clock.batch if isinstance(self.clock, Steps) else None

    @property
    def samples(self) -> int | None:
        return None if self.task is None else self.task.samples

    @property
    def bins(self) -> int | None:
        return None if self.task is None else self.task.bins

    @property
    def loss(self) -> LossKind:
        return LossKind.PLAIN if self.task is None else LossKind(self.task.objective)

    @property
    def teacher(self) -> TeacherSpec:
        """Return where the teacher lies among the eigenvectors of Q."""
        spread = (None, None) if self.task is None else (self.task.teacher_vector, self.task.teacher_decay)
        return TeacherSpec(self.covariance.teacher_position, self.rank, self.teacher_exponent, *spread)

    @property
    def rank(self) -> int:
        return 1 if self.teaching is None else self.teaching.rank

    @property
    def teacher_exponent(self) -> float:
        """Return the teacher's exponent, or 0 at rank 1, where it changes nothing."""
        return 0 if self.teaching is None or self.rank == 1 else self.teaching.teacher_exponent

    @property
    def records_directions(self) -> bool:
        return self.teaching is not None and bool(self.teaching.directions)

    @property
    def observed(self) -> tuple[str, ...]:
        """Return the names of the variables that `observe` adds."""
        return () if self.observing is None else self.observing.observe

    @property
    def predicts_departure(self) -> bool:
        return isinstance(self.clock, Steps) and bool(self.clock.departure)

    @property
    def record_dim(self) -> str | None:
        """Return "step" or "time" if the run keeps a history, and None if it keeps only final values."""
        if isinstance(self.clock, Steps):
            return None if self.clock.every is None else "step"
        return "time" if isinstance(self.clock.times, tuple) else None

    @property
    def times(self) -> list[float]:
        """Return the times at which a flow is recorded."""
        return [at for at in self.clock.recorded if at >= self.recorded_from] if isinstance(self.clock, Times) else []

    def groups(self) -> dict[str, Settings]:
        """Return the algorithm and the groups of settings, by the name of their attribute."""
        return {name: member for name, member in vars(self).items() if isinstance(member, Settings)}

    def settings(self) -> dict[str, Any]:
        """Return the keywords that give this experiment, in the types of JSON."""
        values = {name: json_value(x) for group in self.groups().values() for name, x in values_of(group).items()}
        return {"covariance": self.covariance.name} | values

    def with_values(self, values: Point) -> Self:
        """Return the experiment with these values for its settings, and for the numbers in its targets."""
        changed: dict[str, Any] = {name: with_values(group, values) for name, group in self.groups().items()}
        return replace(self, **changed, goals=self.goals.with_values(values))

    def params(self) -> RunParams:
        """Return the traced numbers. A field of `RunParams` takes the setting of its name, which may hold an array."""
        groups = (group for name, group in self.groups().items() if name not in ("algorithm", "teaching"))
        numbers: dict[str, Any] = {
            name: value for group in groups for name, value in values_of(group).items() if name in RunParams._fields
        }
        numbers["m"] = self.sizes.width
        if isinstance(self.start, GivenStart) and self.start.kind == "given":
            numbers |= zip(("a0", "b0", "c0"), self.start.start, strict=True)
        if self.rank > 1:
            numbers |= {"rank": self.rank, "bulk": self.sizes.d - self.rank - 1}
        if self.schedule is not None and isinstance(self.clock, Steps):
            numbers["schedule_params"] = self.schedule.schedule_params(self.clock.steps)
        return RunParams(**numbers, own=own_numbers(self.algorithm), levels=self.goals.levels)


@dataclass(frozen=True)
class SweepSpec:
    """The experiments of one call: every combination of the values of the axes. A single run has no axes.

    Attributes:
        first: the experiment at the first value of every axis.
        algorithms: the algorithms by label. The label of a user's own is a `Label`.
        axes: the values of each axis, in the order of the dimensions.
        tied: the values of the formulas, and of the numbers in targets, that vary along some axes.
        formulas: the text of each setting that is a formula, whether it varies or not.
        user_axes: the entries of the keyword `axes`: one number, or None for a real axis.
        defaults: by label, the value that each setting of that algorithm would have without any keyword.
    """

    first: Experiment
    algorithms: Mapping[str, Algorithm | Flow]
    axes: Mapping[str, Shaped[np.ndarray, " _"]]
    tied: Mapping[str, xr.Variable] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    user_axes: Mapping[str, float | None] = field(default_factory=dict)
    defaults: Mapping[str, Mapping[str, Value]] = field(default_factory=dict)

    @classmethod
    def of(cls, label: str, experiment: Experiment) -> Self:
        """Return the sweep that has only this experiment."""
        return cls(experiment, {label: experiment.algorithm}, {}, defaults={label: defaults_of(experiment.algorithm)})

    @cached_property
    def namespace(self) -> Namespace:
        return Namespace(self.algorithms.values())

    @cached_property
    def spec(self) -> RunSpec:
        """Return the serialisable description. `_results/labelling.py` adds what only a plan knows, such as digests."""
        settings: dict[str, Value] = {name: Axis(values) for name, values in self.axes.items()}
        settings |= {name: value for name, value in self.fixed.items() if (name, value) != ("reduction", "auto")}
        settings |= {name: Formula(text) for name, text in self.formulas.items()}
        settings |= {name: value for name, value in self.user_axes.items() if value is not None}
        return RunSpec(settings, tuple(self.user_axes), {name: Formula(x) for name, x in self.first.goals.texts})

    @cached_property
    def fixed(self) -> dict[str, Any]:
        """Return the settings that are set and do not vary, without those in which the algorithms differ."""
        settings = {"algorithm": str(next(iter(self.algorithms)))} | self.first.settings()
        values_by_name: dict[str, list[object]] = {}
        for algorithm in self.algorithms.values():
            for name in self.namespace.fields_in(algorithm):
                values_by_name.setdefault(name, []).append(getattr(algorithm, name))
        for name, (value, *others) in values_by_name.items():
            if value is not None and all(other == value for other in others):
                settings[name] = json_value(value)
            else:
                settings.pop(name, None)
        return {name: value for name, value in settings.items() if name not in self.axes and name not in self.tied}

    def label_at(self, point: Point) -> str:
        return point["algorithm"] if "algorithm" in self.axes else next(iter(self.algorithms))

    def at(self, point: Point) -> Experiment:
        """Return the experiment of one cell."""
        values = {name: value.item() if isinstance(value, np.generic) else value for name, value in point.items()}
        algorithm = self.algorithms[self.label_at(point)]
        reaching = {name: values[name] for name in self.namespace.fields_in(algorithm) if name in values}
        return replace(self.first.with_values(values), algorithm=with_values(algorithm, reaching))

    def point(self, index: tuple[int, ...]) -> Point:
        """Return the values of the axes, and of what is tied to them, at a position in the grid."""
        return point_of(self.axes, self.tied, dict(zip(self.axes, index, strict=True)))

    def part(self, positions: Mapping[str, np.ndarray]) -> Self:
        """Return the sweep over only these positions of some axes."""
        axes = {name: values[positions.get(name, slice(None))] for name, values in self.axes.items()}
        tied = {name: table.isel(positions, "ignore") for name, table in self.tied.items()}
        return replace(self, axes=axes, tied=tied)

    def table(self, name: str) -> xr.Variable:
        """Return a setting that is set, over the axes on which it depends."""
        if name in self.tied:
            return self.tied[name]
        return xr.Variable(name, self.axes[name]) if name in self.axes else xr.Variable((), self.fixed[name])

    def values(self, name: str) -> np.ndarray:
        """Return all values that a setting takes, or none if it is not set."""
        if name in self.tied:
            return self.tied[name].values.ravel()
        return self.axes[name] if name in self.axes else np.atleast_1d(self.fixed.get(name, []))
