"""The interface between the time loop and an engine.

An engine in `_engines` implements `Dynamics`: how one cell starts, takes a step and is observed. The time loop and its
monitor use it through a `CellRun`, which binds it to one cell. Both engines use this module's Kahan summation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._model.objective import Observables
from .._model.observers import Observer, observed_values
from .._model.parameters import RunParams, Scalar, ScalarLike, SharedInputs, StaticConfig, Step, random_key
from .._model.schedules import FOR_EVER
from .lanes import Lanes
from .program import Capabilities, Cost, Values

Problem = TypeVar("Problem")  # all that an engine works out once for a cell, and that no step changes


class Sample(NamedTuple):
    """The loss and the gradient of a minibatch, at the weights of a state."""

    loss: Scalar
    gradient: Float[Array, "rows columns"]
    key: PyTree = ()  # the minibatch's random key, if the optimizer needs it


class State(NamedTuple):
    """All that changes from one step to the next."""

    weights: PyTree
    mass: Scalar  # carried so that XLA updates the weights in place; NaN after a divergence
    memory: PyTree = ()  # the optimizer's state
    sample: Sample | None = None
    compensation: PyTree = ()  # in a compensated run, what rounding has taken from the weights


class Dynamics(Protocol[Problem]):
    """A discrete algorithm on an engine. It is hashable, as it is part of a program."""

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def cost(self) -> Cost: ...

    @property
    def config(self) -> StaticConfig: ...

    def prepare(self, params: RunParams, shared: SharedInputs) -> Problem:
        """Work out what stays the same throughout a cell's run."""

    def mass(self, problem: Problem, weights: PyTree) -> Scalar:
        """Return the mass of these weights, in the units of `State.mass`."""

    def mass_limit(self, problem: Problem) -> ScalarLike:
        """Return the mass above which a run has diverged, in the units of `State.mass`."""

    def draw(self, key: PRNGKeyArray) -> PyTree:
        """Draw a minibatch."""

    def start(self, problem: Problem, shared: SharedInputs, minibatch: PyTree) -> State:
        """Return the state at step 0."""

    def step(self, problem: Problem, state: State, minibatch: PyTree, index: Step) -> State:
        """Take update `index`, counted from 0. The minibatch is the one for the weights that it arrives at."""

    def observe(self, problem: Problem, state: State) -> Observables: ...

    def view(self, problem: Problem, state: State) -> object:
        """Return the `View` of a state, for the functions of `observe`."""

    def weights(self, problem: Problem, state: State) -> tuple[Array, ...]:
        """Return the weights of a state, in the units of W."""


@runtime_checkable
class HasShortcuts(Protocol[Problem]):
    """Optional methods of a `Dynamics` that speed up native code, where each instruction of a step counts."""

    def simplified(self, problem: Problem) -> tuple[Bool[Array, ""], Problem] | None:
        """Return whether a simpler problem takes the very same steps, and that problem; None if there is none."""

    def squared_alignment(self, problem: Problem, state: State) -> tuple[Scalar, Scalar]:
        """Return the squared alignment as a numerator and a denominator, which may overflow or vanish."""


@dataclass(frozen=True)
class CellRun(Generic[Problem]):
    """A `Dynamics` bound to the traced inputs of one cell of a tile."""

    dynamics: Dynamics[Problem]
    params: RunParams
    shared: SharedInputs
    lanes: Lanes
    problem: Problem
    mass_limit: ScalarLike

    @classmethod
    def prepare(
        cls, dynamics: Dynamics[Problem], params: RunParams, shared: SharedInputs, active: Bool[Array, ""], lanes: Lanes
    ) -> Self:
        problem = lanes.call_if(active, dynamics.prepare, params, shared)
        return cls(dynamics, params, shared, lanes, problem, dynamics.mass_limit(problem))

    def minibatch(self, index: Step | int) -> PyTree:
        """Draw the minibatch of a step, or return None under the population gradient."""
        if not self.dynamics.config.batch:
            return None
        return self.dynamics.draw(jax.random.fold_in(random_key(self.shared.seed), index))

    def step(self, index: Step, current: tuple[State, Scalar]) -> tuple[State, Scalar]:
        """Take update `index` from a state, and keep beside it the peak of the masses that updates have started from.

        A diverged cell is stepped on with its tile, and its mass may fall again. The peak lets `mark_diverged` tell.
        """
        state, peak = current
        peak = jnp.where(state.mass > peak, state.mass, peak)  # one instruction, unlike a maximum
        needed = peak <= self.mass_limit
        state = self.lanes.call_if(needed, self.dynamics.step, self.problem, state, self.minibatch(index + 1), index)
        return state, peak

    def mark_diverged(self, state: State, peak: Scalar) -> State:
        """Set the mass to NaN, where it then stays, if its peak was over the limit."""
        return state._replace(mass=jnp.where(peak <= self.mass_limit, state.mass, jnp.nan))

    def observe(self, state: State) -> Observables:
        return self.lanes.call_if(self.is_alive(state), self.dynamics.observe, self.problem, state)

    def observed_values(self, observers: Sequence[Observer], state: State) -> Values:
        """Return the value of each observer in a state."""

        def evaluate(problem: Problem, state: State) -> Values:
            return observed_values(observers, partial(self.dynamics.view, problem, state))

        return self.lanes.call_if(self.is_alive(state), evaluate, self.problem, state) if observers else {}

    def is_alive(self, state: State) -> Bool[Array, ""]:
        """Return whether the cell has not diverged."""
        return state.mass <= self.mass_limit

    def is_running(self, state: State, index: Step) -> Bool[Array, ""]:
        """Return whether the cell has neither diverged nor reached a last step of its own."""
        last = self.params.last_step
        return self.is_alive(state) if last is None else self.is_alive(state) & (index < last)

    def earliest(self, step: ArrayLike, among: Bool[Array, ""]) -> Step:
        """Return the least `step` of those lanes of the tile in which `among` is true."""
        return self.lanes.min(jnp.where(among, step, jnp.int32(FOR_EVER)))


def recorded_values(observables: Observables, state: State) -> Values:
    """Return what a run records of a state, which is also what a target may refer to."""
    values = observables._asdict()
    return values if state.sample is None else values | {"sampled_loss": state.sample.loss}


# A plain step rounds a float32 weight by at most 6e-8 of it, so up to here a weight loses at most 1.2e-4.
MOST_PLAIN_STEPS = 2000


def needs_compensation(dtype: str, steps: int) -> bool:
    """Return whether a run adds up its steps by Kahan's sum, so that those below the weights' rounding still count."""
    return dtype == "float32" and steps > MOST_PLAIN_STEPS


def initial_compensation(weights: PyTree, config: StaticConfig) -> PyTree:
    return jax.tree.map(jnp.zeros_like, weights) if config.compensated else ()


def add(weights: PyTree, change: PyTree, compensation: PyTree) -> tuple[PyTree, PyTree]:
    """Return the changed weights and the next compensation, by Kahan's sum if the run has a compensation."""
    if jax.tree.leaves(compensation):
        return compensated_add(weights, change, compensation)
    return jax.tree.map(jnp.add, weights, change), ()


def compensated_add(weights: PyTree, change: PyTree, compensation: PyTree) -> tuple[PyTree, PyTree]:
    """Return the changed weights by Kahan's sum, and what their rounding has lost."""
    change = jax.tree.map(jnp.add, change, compensation)
    total = jax.tree.map(jnp.add, weights, change)
    return total, jax.tree.map(lambda asked, new, old: asked - (new - old), change, total, weights)
