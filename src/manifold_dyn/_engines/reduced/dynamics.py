"""One step of an algorithm's rule on a reduction.

`Reduced` implements the `Dynamics` that the time loop in `_integrate` steps. It hands the rule an `Update`, and then
applies the rule's step, the weight decay and the perturbation.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._integrate.dynamics import State, add, compensated_add, initial_compensation
from ..._integrate.program import (
    LAUNCH_SECONDS,
    Capabilities,
    Cost,
    gram_cost,
    matrix_copies,
    matrix_latency,
    matrix_seconds,
)
from ..._model.objective import Observables
from ..._model.parameters import (
    RunParams,
    Scalar,
    ScalarLike,
    SharedInputs,
    StaticConfig,
    Step,
    scheduled,
    signed_perturbation,
)
from ..._status import DIVERGENCE_MASS
from ..._traits import Traits
from ..view import StateView
from .minibatch import Sampled
from .reductions import Reduction
from .system import Roots, System, Weights, joined
from .update import Update

# The rounding that a root can gather on its way up and down again, in machine epsilons of one step.
_ZERO_TOLERANCE = 4096


class Rule(Protocol):
    """What this engine needs of an algorithm. It is hashable, and one rule serves every reduction."""

    @property
    def traits(self) -> Traits: ...

    def fresh_memory(self, params: RunParams, weights: Weights) -> PyTree:
        """Return the rule's state before the first step."""

    def step(self, update: Update, memory: PyTree) -> tuple[Weights, PyTree]:
        """Return the matrix to subtract from W, and the rule's new state.

        The matrix is in the units of `State.weights`, which for some rules are units of η; see `Reduced`.
        """


class ReducedProblem(NamedTuple):
    """The values that stay fixed throughout one reduced run."""

    params: RunParams
    system: System
    teacher_scale: ScalarLike  # the factor on M*: 1 / η² if the weights are in units of η, and else 1
    zero_tolerance: Scalar | None = None  # under a schedule, a root below this fraction of its step is set to zero


@dataclass(frozen=True)
class Reduced:
    """The dynamics of a rule on a reduction. `Dynamics` in `_integrate` documents most of its methods.

    The roots of SpecGD, and of the rules that map singular values, are held in units of η. SpecGD's step is then ±1,
    and rounding does not pile up. If the start is a multiple of η, the whole run is integer arithmetic, so a root that
    exact arithmetic walks to zero lands on zero and stays there. A schedule takes fractions of such steps, so under one
    a root that comes within rounding of zero is set to zero.
    """

    rule: Rule
    reduction: Reduction

    @property
    def capabilities(self) -> Capabilities:
        traits = self.rule.traits
        schedule_fn = self.config.schedule_fn
        is_arithmetic = traits.is_arithmetic and (schedule_fn is None or schedule_fn.is_arithmetic)
        if self.reduction.size.rows or not is_arithmetic:
            return Capabilities(vectorisable=not traits.calls_out)
        length = self.config.roots
        return Capabilities(scalar=not length, vector_length=length, vectorisable=not traits.calls_out)

    @property
    def cost(self) -> Cost:
        return self._dense_cost() if self.reduction.size.rows else self._elementwise_cost()

    def _elementwise_cost(self) -> Cost:
        size = self.reduction.size
        traits = self.rule.traits
        if self.capabilities.scalar:
            seconds = traits.work * (4e-9 if size.has_plane else 1e-9)
            latency = 100 * seconds
        else:
            seconds = traits.work * (1e-8 + 4e-10 * size.roots)
            latency = max(LAUNCH_SECONDS, traits.work * 1e-6)
        return Cost(seconds, size.numbers, workspace=int(matrix_copies(traits.memory) * size.numbers), latency=latency)

    def _dense_cost(self) -> Cost:
        size = self.reduction.size
        traits = self.rule.traits
        rows, columns = size.rows, size.columns
        n = self.config.batch
        k = self._sampler.components if n else 0
        further = max(0, self.config.rank - 1) * rows  # entries of the teacher's directions after the first
        products = (2 + traits.reduced_products) * (rows * columns) * min(rows, columns)
        cost = Cost(
            matrix_seconds(products + (3 * n + 14 * rows) * k * k + 2 * further * columns, rows * columns),
            size.numbers,
            workspace=int(matrix_copies(traits.memory) * size.numbers) + 2 * n * k + 6 * further,
            shared=(n + rows) * k,
            latency=matrix_latency(traits.reduced_products),
        )
        if n:
            cost = self._sampler.adjusted(cost)
        return gram_cost(cost, rows, columns) if traits.keeps_grams else cost

    @property
    def config(self) -> StaticConfig:
        return self.reduction.config

    @property
    def _sampler(self) -> Sampled[PyTree]:
        assert isinstance(self.reduction, Sampled)
        return self.reduction

    @property
    def _in_units_of_eta(self) -> bool:
        return self.rule.traits.in_units_of_eta and self.reduction.size.roots > 0

    def prepare(self, params: RunParams, shared: SharedInputs) -> ReducedProblem:
        teacher_scale = _snap_to_integer(1 / params.eta**2) if self._in_units_of_eta else 1.0
        problem = ReducedProblem(params, self.reduction.system(params, shared), teacher_scale)
        if not self._in_units_of_eta or self.config.schedule_fn is None:
            return problem
        # Only from a start that is a multiple of η does a root land on zero. From any other, a slow decay can bring
        # one arbitrarily near, and it must stay as it is.
        first = self.reduction.start(params, shared, problem.system)[0]
        root = _snap_to_integer((first[0, 0] if first.ndim else first) / params.eta)
        can_land = root == jnp.round(root)
        return problem._replace(zero_tolerance=can_land * (_ZERO_TOLERANCE * jnp.finfo(root.dtype).eps))

    def mass(self, problem: ReducedProblem, weights: Weights) -> Scalar:
        return problem.system.mass(weights)

    def mass_limit(self, problem: ReducedProblem) -> ScalarLike:
        return DIVERGENCE_MASS * problem.teacher_scale

    def draw(self, key: PRNGKeyArray) -> PyTree:
        return self._sampler.draw(key)

    def start(self, problem: ReducedProblem, shared: SharedInputs, minibatch: PyTree) -> State:
        weights = self.reduction.start(problem.params, shared, problem.system)
        if self._in_units_of_eta:
            weights = tuple(_snap_to_integer(w / problem.params.eta) for w in weights)
        memory = jax.tree.map(jnp.asarray, self.rule.fresh_memory(problem.params, weights))
        compensation = initial_compensation(weights, self.reduction.config)
        return self._state(problem, weights, memory, compensation, minibatch)

    def update(self, problem: ReducedProblem, state: State, index: Step) -> Update:
        """Return what the rule sees of this state at update `index`."""
        params, factor = scheduled(problem.params, self.config, index)

        def gradient(scale: ScalarLike) -> Weights:
            if state.sample is not None:
                return (scale * state.sample.gradient,)
            return problem.system.gradient(state.weights, state.mass, problem.teacher_scale, scale)

        if self._in_units_of_eta:
            return Update(state.weights, factor, gradient, problem.system, params, self.config, problem.params.eta)
        return Update(state.weights, params.eta, gradient, problem.system, params, self.config)

    def step(self, problem: ReducedProblem, state: State, minibatch: PyTree, index: Step) -> State:
        update = self.update(problem, state, index)
        step, memory = self.rule.step(update, state.memory)
        weights, compensation = self._subtract(update._cell, state, step)
        if problem.zero_tolerance is not None:
            weights = _snap_to_zero(problem.system, weights, step, problem.zero_tolerance)
        if self.config.perturbs:
            change = tuple(signed_perturbation(update._cell, index) * x for x in problem.system.swapped(weights))
            count = len(change)  # only the first part is perturbed
            perturbed, its_compensation = add(weights[:count], change, compensation[:count])
            weights = perturbed + weights[count:]
            compensation = its_compensation + compensation[count:]
        return self._state(problem, weights, memory, compensation, minibatch)

    def weights(self, problem: ReducedProblem, state: State) -> Weights:
        """Return the weights of a state in the units of W, rather than of η."""
        if self._in_units_of_eta:
            return jax.tree.map(lambda w: w * problem.params.eta, state.weights)
        return state.weights

    def observe(self, problem: ReducedProblem, state: State) -> Observables:
        return problem.system.observe(self.weights(problem, state), problem.params)

    def view(self, problem: ReducedProblem, state: State) -> StateView:
        return StateView.of_system(problem.system, self.weights(problem, state), problem.params, self.config)

    def simplified(self, problem: ReducedProblem) -> tuple[Bool[Array, ""], ReducedProblem] | None:
        if problem.zero_tolerance is None:
            return None
        return problem.zero_tolerance == 0, problem._replace(zero_tolerance=None)

    def squared_alignment(self, problem: ReducedProblem, state: State) -> tuple[Scalar, Scalar]:
        moments = problem.system.moments(state.weights, 1.0)
        return jnp.asarray(moments.signal**2), jnp.asarray(moments.norm2)

    def _subtract(self, params: RunParams, state: State, step: Weights) -> tuple[Weights, PyTree]:
        """Return the weights after weight decay and the step, and their new compensation."""
        decays = self.config.decays
        decay = params.eta * params.weight_decay
        if self.config.compensated:
            change = jax.tree.map(lambda w, x: -(x + decay * w) if decays else -x, state.weights, step)
            return compensated_add(state.weights, change, state.compensation)
        return jax.tree.map(lambda w, x: ((1 - decay) * w if decays else w) - x, state.weights, step), ()

    def _state(
        self, problem: ReducedProblem, weights: Weights, memory: PyTree, compensation: PyTree, minibatch: PyTree
    ) -> State:
        """Return the state at these weights, with its mass and, given a minibatch, its sampled gradient."""
        state = State(weights, problem.system.mass(weights), memory, compensation=compensation)
        return state if minibatch is None else self._sampler.sampled(problem.params, problem.system, state, minibatch)


def _snap_to_zero(system: System, weights: Weights, step: Weights, tolerance: Scalar) -> Weights:
    """Set each root to zero that is smaller than `tolerance` times the step that it just took."""
    return joined(
        jnp.where(jnp.abs(w) < tolerance * jnp.abs(x), 0, w) if isinstance(part, Roots) else w
        for part, w, x in system.each(weights, step)
    )


def _snap_to_integer(x: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """Round a number that is within rounding error of an integer, and keep its derivative."""
    offset = jnp.round(x) - x
    return x + lax.stop_gradient(jnp.where(jnp.abs(offset) <= 8 * jnp.finfo(offset.dtype).eps * x, offset, 0))
