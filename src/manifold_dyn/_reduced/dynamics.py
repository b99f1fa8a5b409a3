"""A rule on a reduction, in the form that the time loop takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._integrate.program import Cost, matrix_seconds
from .._integrate.stepper import State
from .._model.cell import Cell, Number, Shared
from .._model.observables import Observables
from .._status import DIVERGENCE_MASS
from . import minibatch as sufficient
from .minibatch import Components
from .reduction import Reduction
from .rules import Rule, Update
from .system import System, Weights


class Problem(NamedTuple):
    cell: Cell
    system: System
    target: Number  # 1 / unit², where a weight of 1 stands for `unit`


@dataclass(frozen=True)
class Reduced:
    """SpecGD's roots are held in units of η.

    A step is then ±1 and rounding does not pile up. When the start is a multiple of η the whole run
    is integer arithmetic, so a root that exact arithmetic walks to zero lands on zero and stays.
    """

    rule: Rule
    reduction: Reduction

    @property
    def cost(self) -> Cost:
        roots, rows, columns = self.reduction.size
        n, entries = self.reduction.form.batch, rows * columns
        numbers = roots + entries
        if not rows:
            scalar = not self.reduction.form.classes
            seconds = self.rule.work * (1e-9 if scalar else 1e-7 + 3e-9 * roots)
            return Cost(seconds, numbers, workspace=16 * numbers, scalar=scalar)
        products = (2 + self.rule.products) * entries * min(rows, columns)
        k = min(rows, columns + 1) if n else 0
        seconds = matrix_seconds(products + (3 * n + 14 * rows) * k * k, entries)
        return Cost(seconds, numbers, workspace=16 * numbers + 4 * n * k, shared=(n + rows) * k)

    @property
    def _in_steps(self) -> bool:
        return self.rule.on_lattice and self.reduction.size.roots > 0

    def prepare(self, cell: Cell, shared: Shared) -> Problem:
        target = _snap(1 / cell.eta**2) if self._in_steps else 1.0
        return Problem(cell, self.reduction.system(cell, shared), target)

    def mass_limit(self, problem: Problem) -> Number:
        return DIVERGENCE_MASS * problem.target

    def draw(self, key: PRNGKeyArray) -> Components:
        return sufficient.draw_components(key, self.reduction.form)

    def start(self, problem: Problem, shared: Shared, minibatch: Components | None) -> State:
        weights = self.reduction.start(problem.cell, shared, problem.system)
        if self._in_steps:
            weights = tuple(_snap(w / problem.cell.eta) for w in weights)
        return _arrive(problem, weights, self.rule.fresh_memory(weights), minibatch)

    def step(self, problem: Problem, state: State, minibatch: Components | None) -> State:
        cell, system, target = problem
        form, weights = self.reduction.form, state.weights

        def gradient(scale: Number) -> Weights:
            if state.sample:
                return (scale * state.sample[1],)
            return system.gradient(state.weights, state.mass, target, scale)

        if form.decays:
            weights = tuple((1 - cell.eta * cell.weight_decay) * w for w in weights)
        rate = 1.0 if self._in_steps else cell.eta
        weights, memory = self.rule.apply(Update(system, weights, gradient, state.memory, rate, cell, form))
        return _arrive(problem, weights, memory, minibatch)

    def weights(self, problem: Problem, state: State) -> Weights:
        """The weights of a state, in the units of W."""
        if self._in_steps:
            return jax.tree.map(lambda w: w * problem.cell.eta, state.weights)
        return state.weights

    def observe(self, problem: Problem, state: State) -> Observables:
        return problem.system.observe(self.weights(problem, state), problem.cell)


def _arrive(problem: Problem, weights: Weights, memory: Any, minibatch: Components | None) -> State:
    state = State(weights, problem.system.mass(weights), memory)
    if minibatch is None:
        return state
    geometry = sufficient.geometry_of(problem.system)
    return state._replace(sample=sufficient.loss_and_gradient(geometry, weights[0], minibatch, problem.cell.noise))


def _snap(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Make a number that is within rounding of an integer that integer, and keep its derivative."""
    offset = jnp.round(x) - x
    return x + lax.stop_gradient(jnp.where(jnp.abs(offset) <= 8 * jnp.finfo(x.dtype).eps * x, offset, 0))
