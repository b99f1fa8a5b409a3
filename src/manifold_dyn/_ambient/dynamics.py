"""One step of any optax optimizer on W."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from .._integrate.program import Cost, matrix_seconds
from .._integrate.stepper import State
from .._model import draws, objective
from .._model.cell import Cell, Form, Scalar, Shared
from .._model.frame import CANONICAL
from .._model.geometry import Geometry, Matrix, place
from .._model.objective import Minibatch
from .._model.observables import Observables, observe_matrix
from .._model.start import start_matrix
from .._status import DIVERGENCE_MASS
from .optimizers import Optimizer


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
        d, m, n = self.form.d, self.form.m, self.form.batch
        dense = d * d if self.rotated and self.form.classes else 0
        gradient = 2 * d * m * (n or min(d, m)) + 6 * dense * m
        seconds = matrix_seconds(gradient + self.optimizer.products * d * m * min(d, m), d * m)
        return Cost(seconds, d * m, workspace=14 * d * m + 4 * dense + 3 * n * m, shared=n * d)

    def random_inputs(self, seed: int, d: int) -> dict[str, Any]:
        """The fields of Shared that come from the seed."""
        frame = draws.random_frame(seed, self.form) if self.rotated else CANONICAL
        return {"start": draws.unscaled_start(seed, self.form), "frame": frame}

    def prepare(self, cell: Cell, shared: Shared) -> Problem:
        return Problem(cell, place(cell, shared.spectrum, self.form.d, shared.frame))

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
        memory = self.optimizer.build(problem.cell, self.form).init(w)
        return _arrive(problem, w, memory, minibatch)

    def step(self, problem: Problem, state: State, minibatch: Minibatch | None) -> State:
        import optax

        cell, geometry = problem
        w = state.weights

        def population_loss(w: Matrix) -> Scalar:
            return observe_matrix(geometry, w, cell).loss

        if state.sample:
            (loss, gradient), line_search = state.sample, {}
        else:
            loss, gradient = population_loss(w), objective.population_gradient(geometry, w)
            line_search = {"value_fn": population_loss}
        # XLA drops the loss unless the optimizer reads it, as L-BFGS does.
        optimizer = optax.with_extra_args_support(self.optimizer.build(cell, self.form))
        update, memory = optimizer.update(gradient, state.memory, w, value=loss, grad=gradient, **line_search)
        if self.form.decays:
            update -= cell.eta * cell.weight_decay * w
        return _arrive(problem, w + update, memory, minibatch)

    def observe(self, problem: Problem, state: State) -> Observables:
        return observe_matrix(problem.geometry, state.weights, problem.cell)


def _arrive(problem: Problem, w: Matrix, memory: object, minibatch: Minibatch | None) -> State:
    state = State(w, objective.mass(problem.geometry, w), memory)
    if minibatch is None:
        return state
    return state._replace(
        sample=objective.sampled_loss_and_gradient(problem.geometry, w, minibatch, problem.cell.noise)
    )
