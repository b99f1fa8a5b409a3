"""The events whose step or time a run can report: the stages of learning, the user's targets and the departure.

This module only describes them. `_integrate/step_events.py` finds them in a run of discrete steps,
`_integrate/flow_events.py` in an ODE solve, and `_engines/reduced/spectral_flow.py` in SpecGF's closed forms.
An `Events` is part of a compiled program. The levels that it compares with are traced, so a new level compiles nothing.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree, Real

from .._formula import Node, Tree, evaluate, names_in
from .objective import Observables
from .observers import Observer
from .parameters import RunParams, Scalar, ScalarLike

FIRST = "_first"  # appended to a target's name, it names the first step at which the target holds


class StageObservables(NamedTuple):
    """The observables that a stage may watch."""

    a: Scalar
    b: Scalar
    c: Scalar
    mass: Scalar


@dataclass(frozen=True)
class Event:
    """Something that may happen in a run. Its step or time becomes the result's variable `name`."""

    name: str


@dataclass(frozen=True)
class Stage(Event):
    """The first moment at which an observable reaches `level` or, if there is no level, stops rising."""

    observable: str  # a field of Masses
    level: Callable[[RunParams], ScalarLike] | None = None
    after: str | None = None  # an earlier stage, before which this one does not count

    def value(self, observables: StageObservables | Observables) -> Scalar:
        return getattr(observables, self.observable)


@dataclass(frozen=True)
class Target(Event):
    """A condition of the user's. A run reports when it first held, and since when it has held without a break."""

    logic: Tree  # `and` and `or` of comparisons, which are named by their position in `Events.comparisons`
    comparisons: range  # those positions


@dataclass(frozen=True)
class Reported(Event):
    """An event that only the inside of an update can see, so that the dynamics keeps it in the state."""

    value_in: Callable[[PyTree], Real[Array, ""]]  # reads its step, or a detail of it, from a state; −1 for none


STAGES = (
    Stage("t1a", "mass", lambda params: params.delta),
    Stage("t1", "b"),
    Stage("t2a", "mass", lambda params: 1 - params.epsilon, after="t1"),
    Stage("t2", "a", lambda params: params.delta, after="t1"),
)
STAGE_NAMES = tuple(stage.name for stage in STAGES)


def level_name(index: int) -> str:
    """Return the name by which a comparison refers to an entry of `RunParams.levels`. No user's name has a space."""
    return f"level {index}"


@dataclass(frozen=True)
class Events:
    """All the events that one program watches."""

    each: tuple[Event, ...] = ()
    comparisons: tuple[Node, ...] = ()  # of all targets: each is > or >=, between formulas of observables and levels
    observers: tuple[Observer, ...] = ()  # those of the setting `observe` that the comparisons read

    def __bool__(self) -> bool:
        return bool(self.each)

    def with_stages(self) -> Self:
        """Return these events together with the stages of learning."""
        return replace(self, each=(*STAGES, *self.each))

    def with_observers(self, observers: Iterable[Observer]) -> Self:
        """Return these events with those of the observers that a target reads."""
        return replace(self, observers=tuple(observer for observer in observers if observer.name in self.names_read))

    @property
    def names_read(self) -> set[str]:
        """The names of the observables and the levels in the comparisons."""
        return {name for node in self.comparisons for name in names_in(node)}

    @property
    def stages(self) -> list[Stage]:
        return [event for event in self.each if isinstance(event, Stage)]

    @property
    def targets(self) -> list[Target]:
        return [event for event in self.each if isinstance(event, Target)]

    @property
    def reported(self) -> list[Reported]:
        return [event for event in self.each if isinstance(event, Reported)]

    def sides(self, observables: Mapping[str, Scalar], params: RunParams) -> list[tuple[Scalar, Scalar]]:
        """Evaluate both sides of each comparison: first the one that should be greater, then the lesser."""
        known = {level_name(index): level for index, level in enumerate(params.levels)} | dict(observables)
        arguments = (node.arguments for node in self.comparisons)
        return [(evaluate(greater, known, jnp), evaluate(lesser, known, jnp)) for greater, lesser in arguments]

    def compare(self, sides: Sequence[tuple[Scalar, ScalarLike]]) -> list[Bool[Array, ""]]:
        """Return the truth of each comparison, given its two sides."""
        pairs = zip(self.comparisons, sides, strict=True)
        return [greater > lesser if node.operation == ">" else greater >= lesser for node, (greater, lesser) in pairs]

    def targets_hold(self, truths: Sequence[Bool[Array, "*times"]]) -> list[Bool[Array, "*times"]]:
        """Return the truth of each target, given that of each comparison."""
        known = {str(index): truth for index, truth in enumerate(truths)}
        return [evaluate(target.logic, known, jnp) for target in self.targets]

    def target_variables(
        self, since: Sequence[Real[Array, "*cells"]], first: Sequence[Real[Array, "*cells"]]
    ) -> dict[str, Real[Array, "*cells"]]:
        """Return the two times of each target under the names that they have in a result."""
        variables = {}
        for target, held_since, first_held in zip(self.targets, since, first, strict=True):
            variables[target.name] = held_since
            variables[target.name + FIRST] = first_held
        return variables


NO_EVENTS = Events()
