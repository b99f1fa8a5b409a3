"""The ambient engine: one step of any optax optimizer on the full d×m matrix W.

`Ambient` implements the `Dynamics` that the time loop in `_integrate` steps, with the gradients of
`_model/objective.py`. The functions above it call an optimizer with whatever it needs besides the gradient.
`_execution/tracing.py` uses them too, to try a user's optimizer before anything is computed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._integrate.dynamics import Sample, State, add, initial_compensation
from .._integrate.program import Capabilities, Cost, gram_cost, matrix_copies, matrix_latency, matrix_seconds
from .._model import objective, start
from .._model.covariance import Geometry, place
from .._model.objective import Minibatch, Observables, observe_matrix
from .._model.parameters import (
    CANONICAL,
    Frame,
    Matrix,
    RandomInputs,
    RunParams,
    Scalar,
    ScalarLike,
    SharedInputs,
    StaticConfig,
    Step,
    TrainingSet,
    scheduled,
    signed_perturbation,
)
from .._model.start import Layout, start_matrix
from .._status import DIVERGENCE_MASS
from .._traits import Traits
from .reduced.system import DenseBlock, System
from .view import StateView

if TYPE_CHECKING:
    from optax import GradientTransformation

# optax has no way to ask an optimizer for its extra arguments, and some refuse those that they do not know.
# These sets are tried in order.
EXTRA_ARGUMENTS = (
    ("value", "grad", "value_fn"),  # line searches, Polyak's step, MoMo, and all that need none
    ("grad_fn",),  # SAM
    ("value", "grad", "value_fn", "grad_fn", "obj_fn"),  # Sophia, and chains of several
    ("obj_fn",),
    ("value",),
    (),
)


class Optimizer(Protocol):
    """What this engine needs of an algorithm. It is hashable, since it is part of a compiled program's key."""

    @property
    def traits(self) -> Traits: ...

    @property
    def extra_arguments(self) -> tuple[str, ...]:
        """Return the entry of `EXTRA_ARGUMENTS` that its `update` takes."""

    @property
    def reads_eta(self) -> bool:
        """Return whether an update uses the η that it was built with. If not, a schedule scales the update."""

    def build(self, params: RunParams, config: StaticConfig) -> "GradientTransformation":
        """Return the optax optimizer for these numbers, which may be traced."""


class Objective(NamedTuple):
    """The loss and the gradient that one step sees, on its samples if it has any."""

    loss: Scalar
    gradient: Matrix
    evaluate: Callable[[Matrix], tuple[Scalar, Matrix]]  # gives the loss and the gradient at other weights

    @classmethod
    def stand_in(cls, w: Matrix) -> "Objective":
        """Return the objective ‖W‖², with which an optimizer can be traced apart from the model."""
        return cls(jnp.sum(w**2), 2 * w, lambda w: (jnp.sum(w**2), 2 * w))


def propose(
    optimizer: Optimizer, params: RunParams, config: StaticConfig, w: Matrix, memory: PyTree, objective: Objective
) -> tuple[Matrix, PyTree]:
    """Call the optimizer once. Return the change to add to W, and the optimizer's new state."""
    import optax

    def loss_at(w: Matrix) -> Scalar:
        return objective.evaluate(w)[0]

    offered = {
        "value": objective.loss,
        "grad": objective.gradient,
        "value_fn": loss_at,
        "obj_fn": loss_at,
        "grad_fn": lambda w, _: objective.evaluate(w)[1],
    }
    built = optax.with_extra_args_support(optimizer.build(params, config))
    return built.update(objective.gradient, memory, w, **{name: offered[name] for name in optimizer.extra_arguments})


def fresh_memory(optimizer: Optimizer, params: RunParams, config: StaticConfig, w: Matrix) -> PyTree:
    """Return the optimizer's initial state, with the shapes and types that it has after an update.

    Those of a compiled loop's carry cannot change from one step to the next.
    """
    memory = optimizer.build(params, config).init(w)
    if not jax.tree.leaves(memory):
        return memory
    later = jax.eval_shape(lambda: propose(optimizer, params, config, w, memory, Objective.stand_in(w))[1])

    def like(leaf: Array, wanted: jax.ShapeDtypeStruct) -> Array:
        return jnp.broadcast_to(jnp.asarray(leaf, wanted.dtype), wanted.shape)

    return jax.tree.map(like, memory, later)


class AmbientProblem(NamedTuple):
    """The values that stay fixed throughout one run on the full matrix."""

    params: RunParams
    geometry: Geometry
    training_set: TrainingSet | None = None  # in the coordinates of the geometry


@dataclass(frozen=True)
class Ambient:
    """The dynamics of an optimizer on the full matrix. `Dynamics` in `_integrate` documents most of its methods."""

    optimizer: Optimizer
    config: StaticConfig
    rotated: bool  # the directions of Q and w* are random rather than the coordinate axes

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(vectorisable=not self.optimizer.traits.calls_out)

    @property
    def cost(self) -> Cost:
        d, m, n = self.config.d, self.config.m, self.config.batch or self.config.samples
        traits = self.optimizer.traits
        further = self.config.rank - 1  # the teacher's directions after the first
        rotation = d * d if self.rotated and self.config.classes else 0  # entries of a dense frame
        gradient_products = 2 * d * m * (n or min(d, m)) + 6 * rotation * m + further * d * (n or 2 * m)
        own_copy = self.config.samples * d  # of the training set, in the frame
        cost = Cost(
            matrix_seconds(gradient_products + traits.ambient_products * d * m * min(d, m), d * m),
            d * m,
            workspace=int(matrix_copies(traits.memory) * d * m)
            + rotation
            + 2 * n * m
            + further * (6 * d + n)
            + own_copy,
            shared=n * d,
            latency=matrix_latency(traits.ambient_products),
        )
        return gram_cost(cost, d, m) if traits.keeps_grams else cost

    def frame(self, seed: int) -> Frame:
        """Return the frame in which the optimizer sees the problem."""
        return start.random_frame(seed, self.config) if self.rotated else CANONICAL

    def random_inputs(self, seed: int, layout: Layout) -> RandomInputs:
        """Draw the fields of `SharedInputs` that come from the seed."""
        config = self.config
        drawn: RandomInputs = {"frame": self.frame(seed)}
        if config.init != "matrix":
            drawn["start"] = start.unscaled_start(seed, config, layout)
        if config.samples:
            drawn["training_set"] = start.training_set(seed, config.d, config.samples)
        return drawn

    def prepare(self, params: RunParams, shared: SharedInputs) -> AmbientProblem:
        config, samples = self.config, shared.training_set
        if samples is not None:  # it turns with the frame, so that `basis` changes nothing but the coordinates
            samples = samples._replace(whitened=shared.frame.from_canonical(jnp.asarray(samples.whitened)))
        return AmbientProblem(params, place(params, shared, config.d, config.rank, shared.frame, config.loss), samples)

    def mass(self, problem: AmbientProblem, weights: Matrix) -> Scalar:
        return objective.mass(problem.geometry, weights)

    def mass_limit(self, problem: AmbientProblem) -> float:
        return DIVERGENCE_MASS

    def draw(self, key: PRNGKeyArray) -> Minibatch:
        return objective.draw_minibatch(key, self.config.batch, self.config.d)

    def start(self, problem: AmbientProblem, shared: SharedInputs, minibatch: Minibatch | None) -> State:
        params, geometry, _ = problem
        canonical = start_matrix(params, self.config, geometry, shared.start)
        return self.state_at(problem, geometry.frame.from_canonical(canonical), minibatch)

    def state_at(self, problem: AmbientProblem, w: Matrix, minibatch: Minibatch | None = None) -> State:
        """Return the state of a run that begins at `w`, with a fresh optimizer."""
        memory = fresh_memory(self.optimizer, problem.params, self.config, w)
        return _state(problem, w, memory, initial_compensation(w, self.config), minibatch)

    def step(self, problem: AmbientProblem, state: State, minibatch: Minibatch | None, index: Step) -> State:
        params, factor = scheduled(problem.params, self.config, index)
        w = state.weights
        change, memory = propose(self.optimizer, params, self.config, w, state.memory, self._objective(problem, state))
        if not self.optimizer.reads_eta:
            change *= factor
        if self.config.decays:
            change -= params.eta * params.weight_decay * w
        w, compensation = add(w, change, state.compensation)
        if self.config.perturbs:
            teacher, spike = problem.geometry.frame.from_canonical(problem.geometry.plane).T
            swapped = jnp.outer(teacher, spike @ w) + jnp.outer(spike, teacher @ w)
            w, compensation = add(w, signed_perturbation(params, index) * swapped, compensation)
        return _state(problem, w, memory, compensation, minibatch)

    def weights(self, problem: AmbientProblem, state: State) -> tuple[Matrix]:
        """Return W in canonical coordinates."""
        return (problem.geometry.frame.to_canonical(state.weights),)

    def observe(self, problem: AmbientProblem, state: State) -> Observables:
        return observe_matrix(problem.geometry, state.weights, problem.params)

    def view(self, problem: AmbientProblem, state: State) -> StateView:
        return self.view_of(problem, state.weights)

    def view_of(self, problem: AmbientProblem, w: Matrix) -> StateView:
        """Return the view of a W, in canonical coordinates. Its matrix operations are those of one dense block."""
        params, geometry, _ = problem

        def gradient(factor: ScalarLike) -> tuple[Matrix]:
            return (factor * geometry.frame.to_canonical(objective.population_gradient(geometry, w)),)

        system = System((DenseBlock(geometry),), geometry.loss)
        return StateView((geometry.frame.to_canonical(w),), gradient, system, params, self.config)

    def _objective(self, problem: AmbientProblem, state: State) -> Objective:
        """Return the objective at this state. XLA drops whatever the optimizer does not read of it."""
        params, geometry, training_set = problem
        if state.sample is None:

            def population(w: Matrix) -> tuple[Scalar, Matrix]:
                return observe_matrix(geometry, w, params).loss, objective.population_gradient(geometry, w)

            return Objective(*population(state.weights), population)
        samples = training_set or objective.redraw_minibatch(state.sample.key, self.config.batch, self.config.d)

        def sampled(w: Matrix) -> tuple[Scalar, Matrix]:
            return objective.sampled_loss_and_gradient(geometry, w, samples, params.noise)

        return Objective(state.sample.loss, state.sample.gradient, sampled)


def _state(
    problem: AmbientProblem, w: Matrix, memory: PyTree, compensation: PyTree, minibatch: Minibatch | None
) -> State:
    """Return the state at `w`, with its mass and, if there are samples, its sampled loss and gradient."""
    state = State(w, objective.mass(problem.geometry, w), memory, compensation=compensation)
    samples = problem.training_set or minibatch
    if samples is None:
        return state
    loss, gradient = objective.sampled_loss_and_gradient(problem.geometry, w, samples, problem.params.noise)
    return state._replace(sample=Sample(loss, gradient, () if minibatch is None else minibatch.key))
