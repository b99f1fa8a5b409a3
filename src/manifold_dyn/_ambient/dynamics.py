"""One step of any optax optimizer on W."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._integrate.dynamics import Sample, State
from .._integrate.program import Cost, gram_cost, matrix_copies, matrix_latency, matrix_seconds
from .._integrate.summation import add, nothing_lost
from .._model import draws, objective
from .._model.cell import Cell, Form, Scalar, Shared, Step, kick, scheduled
from .._model.frame import CANONICAL, Frame
from .._model.geometry import Geometry, Matrix, place
from .._model.objective import Minibatch
from .._model.observables import Observables, observe_matrix
from .._model.start import start_matrix
from .._status import DIVERGENCE_MASS
from .optimizer import Objective, Optimizer, fresh_memory, propose


class Problem(NamedTuple):
    cell: Cell
    geometry: Geometry


@dataclass(frozen=True)
class Ambient:
    optimizer: Optimizer
    form: Form
    rotated: bool  # the directions of Q and w* are random rather than the coordinate axes

    @property
    def cost(self) -> Cost:
        d, m, n, further = self.form.d, self.form.m, self.form.batch, self.form.rank - 1
        dense = d * d if self.rotated and self.form.classes else 0
        gradient = 2 * d * m * (n or min(d, m)) + 6 * dense * m + further * d * (n or 2 * m)
        seconds = matrix_seconds(gradient + self.optimizer.traits.ambient_products * d * m * min(d, m), d * m)
        cost = Cost(
            seconds,
            d * m,
            workspace=int(matrix_copies(self.optimizer.traits.memory) * d * m)
            + dense
            + 2 * n * m
            + further * (6 * d + n),
            shared=n * d,
            latency=matrix_latency(self.optimizer.traits.ambient_products),
            alone=self.optimizer.traits.calls_out,
        )
        return gram_cost(cost, d, m) if self.optimizer.traits.keeps_grams else cost

    def frame(self, seed: int) -> Frame:
        return draws.random_frame(seed, self.form) if self.rotated else CANONICAL

    def random_inputs(self, seed: int, d: int) -> dict[str, Any]:
        """The fields of Shared that come from the seed."""
        return {"start": draws.unscaled_start(seed, self.form), "frame": self.frame(seed)}

    def prepare(self, cell: Cell, shared: Shared) -> Problem:
        return Problem(cell, place(cell, shared, self.form.d, self.form.rank, shared.frame))

    def mass(self, problem: Problem, weights: Matrix) -> Scalar:
        return objective.mass(problem.geometry, weights)

    def mass_limit(self, problem: Problem) -> float:
        return DIVERGENCE_MASS

    def draw(self, key: PRNGKeyArray) -> Minibatch:
        return objective.draw_minibatch(key, self.form.batch, self.form.d)

    def start(self, problem: Problem, shared: Shared, minibatch: Minibatch | None) -> State:
        cell, geometry = problem
        canonical = start_matrix(cell, self.form, geometry, shared.start)
        return self.state_at(problem, geometry.frame.from_canonical(canonical), minibatch)

    def state_at(self, problem: Problem, w: Matrix, minibatch: Minibatch | None = None) -> State:
        """A run that begins at `w`, with a fresh optimizer."""
        memory = fresh_memory(self.optimizer, problem.cell, self.form, w)
        return _arrive(problem, w, memory, nothing_lost(w, self.form), minibatch)

    def step(self, problem: Problem, state: State, minibatch: Minibatch | None, index: Step) -> State:
        (cell, factor), w = scheduled(problem.cell, self.form, index), state.weights
        change, memory = propose(self.optimizer, cell, self.form, w, state.memory, self._objective(problem, state))
        if not self.optimizer.reads_eta:
            change *= factor
        if self.form.decays:
            change -= cell.eta * cell.weight_decay * w
        w, lost = add(w, change, state.lost)
        if self.form.perturbs:
            teacher, spike = problem.geometry.frame.from_canonical(jnp.eye(len(w), 2)).T
            swapped = jnp.outer(teacher, spike @ w) + jnp.outer(spike, teacher @ w)
            w, lost = add(w, kick(cell, index) * swapped, lost)
        return _arrive(problem, w, memory, lost, minibatch)

    def weights(self, problem: Problem, state: State) -> tuple[Matrix]:
        """In canonical coordinates."""
        return (problem.geometry.frame.to_canonical(state.weights),)

    def observe(self, problem: Problem, state: State) -> Observables:
        return observe_matrix(problem.geometry, state.weights, problem.cell)

    def _objective(self, problem: Problem, state: State) -> Objective:
        """XLA drops all of it that the optimizer does not read."""
        cell, geometry = problem
        if state.sample is None:

            def population(w: Matrix) -> tuple[Scalar, Matrix]:
                return observe_matrix(geometry, w, cell).loss, objective.population_gradient(geometry, w)

            return Objective(*population(state.weights), population)
        minibatch = objective.redraw_minibatch(state.sample.key, self.form.batch, self.form.d)

        def sampled(w: Matrix) -> tuple[Scalar, Matrix]:
            return objective.sampled_loss_and_gradient(geometry, w, minibatch, cell.noise)

        return Objective(state.sample.loss, state.sample.gradient, sampled)


def _arrive(problem: Problem, w: Matrix, memory: object, lost: object, minibatch: Minibatch | None) -> State:
    state = State(w, objective.mass(problem.geometry, w), memory, lost=lost)
    if minibatch is None:
        return state
    loss, gradient = objective.sampled_loss_and_gradient(problem.geometry, w, minibatch, problem.cell.noise)
    return state._replace(sample=Sample(loss, gradient, minibatch.key))
