"""Probes, which record further values inside the time loop. Each implements `Probe` of `_integrate/program.py`.

`_results/crosscheck.py` uses `OffManifold`, `OneStep` and `SameVelocity` to compare the two engines along a run.
`_execution/routing.py` adds `Directions` for the setting `directions`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, Real

from .._engines.ambient import Ambient, AmbientProblem
from .._engines.reduced.dynamics import Reduced, ReducedProblem
from .._engines.reduced.reductions import Reduction
from .._engines.reduced.system import Roots, System, Weights
from .._integrate.dynamics import State
from .._integrate.program import Capabilities, Cost, Recorder, Values
from .._model import start
from .._model.objective import Observables, population_gradient
from .._model.parameters import Matrix, RandomInputs, Scalar, SharedInputs, teacher_rows
from .._status import BY_DIRECTION
from ..algorithms._adapter import OptimizerAdapter

if TYPE_CHECKING:
    from .._engines.reduced.gradient_flow import BlockFlow, FlowProblem


@dataclass(frozen=True)
class _OnFullMatrix:
    """The common part of the probes that compute with a full d×m matrix."""

    ambient: Ambient

    @property
    def capabilities(self) -> Capabilities:
        return self.ambient.capabilities

    @property
    def cost(self) -> Cost:
        cost = self.ambient.cost
        # However small the state, cells are probed one at a time.
        return Cost(2 * cost.seconds, max(cost.numbers, 1000), 2 * cost.workspace, latency=2 * cost.latency)

    def random_inputs(self, seed: int, layout: start.Layout) -> RandomInputs:
        m = self.ambient.config.m
        is_gaussian = self.ambient.config.init == "gaussian"
        return {
            "frame": self.ambient.frame(seed),
            "span": _span(seed, layout, m) if is_gaussian else None,
            "right_rotation": start.haar(seed, "lift", m, m if is_gaussian else min(layout.d, m)).T,
        }

    def init_aux(self, problem: PyTree, shared: SharedInputs, state: State) -> PyTree:
        return ()

    def _dense_lift(self, reduction: Reduction, system: System, shared: SharedInputs) -> Callable[[Weights], Matrix]:
        """Return the map from reduced weights to a full matrix that is randomly rotated on both sides."""
        d = self.ambient.config.d
        rotation = shared.right_rotation
        assert rotation is not None
        return lambda weights: shared.frame.from_canonical(reduction.lift(shared, system, weights, d) @ rotation)


def _span(seed: int, layout: start.Layout, m: int) -> Float[np.ndarray, "d-head rows-head"]:
    """Return the matrix that turns the compressed bulk of a Gaussian start into its rows."""
    return start.expanded(seed, layout, m, np.eye(layout.rows(m)))[layout.head :, layout.head :]


@dataclass(frozen=True)
class OffManifold(_OnFullMatrix):
    """A probe for an ambient run: the distance of M from the nearest state of the reduction, relative to ‖M‖."""

    reduction: Reduction
    names: ClassVar[tuple[str, ...]] = ("off_manifold",)

    def bind(self, problem: AmbientProblem, shared: SharedInputs) -> Recorder:
        system = self.reduction.system(problem.params, shared)

        def record(state: State | Matrix, _: Real[Array, ""], aux: PyTree) -> tuple[Values, PyTree]:
            w = problem.geometry.frame.to_canonical(state.weights if isinstance(state, State) else state)
            near = self.reduction.lift(shared, system, self.reduction.project(shared, system, w), len(w))
            strayed = jnp.zeros((), w.dtype)
            has_orthonormal_start = self.ambient.config.init != "gaussian"
            if self.ambient.optimizer.traits.keeps_grams and w.shape[1] > len(w) and has_orthonormal_start:
                # Such an optimizer remembers the row span of the start, so leaving it matters before M shows it.
                assert shared.start is not None
                strayed = _relative(w - (w @ shared.start.T) @ shared.start, w)
            if len(w) > 2 * w.shape[1]:  # in a basis of their joint span, no d×d matrix is needed
                w, near = jnp.split(jnp.linalg.qr(jnp.hstack([w, near]), mode="r"), [w.shape[1]], axis=1)
            gram = w @ w.T
            return {"off_manifold": jnp.maximum(_relative(gram - near @ near.T, gram), strayed)}, aux

        return record


class _OptimizerState(NamedTuple):
    """The state of the full matrix's optimizer, which `OneStep` carries from one record to the next."""

    steps: Int[Array, ""]
    memory: PyTree  # as it is after `steps` steps


@dataclass(frozen=True)
class OneStep(_OnFullMatrix):
    """A probe for a reduced run, which lifts the state to a dense W, steps each engine once, and compares the two.

    The optimizer's state is lifted too if the algorithm says how. If not, the optimizer keeps its own from one lifted W
    to the next, for which every step must be recorded.

    It records `one_step_error`, and `undecided`, which is 1 where rounding decides a part of the step. That part does
    not count towards the error.
    """

    reduced: Reduced
    algorithm: OptimizerAdapter
    tolerance: float
    names: ClassVar[tuple[str, ...]] = ("one_step_error", "undecided")

    def init_aux(self, problem: ReducedProblem, shared: SharedInputs, state: State) -> PyTree:
        w = self._dense_lift(self.reduced.reduction, problem.system, shared)(self.reduced.weights(problem, state))
        memory = self.ambient.state_at(self.ambient.prepare(problem.params, shared), w).memory
        if self.algorithm.lifts_memory or not jax.tree.leaves(memory):
            return ()
        return _OptimizerState(jnp.int32(0), memory)

    def bind(self, problem: ReducedProblem, shared: SharedInputs) -> Recorder:
        full = self.ambient.prepare(problem.params, shared)
        lift = self._dense_lift(self.reduced.reduction, problem.system, shared)

        def record(state: State, step: Int[Array, ""], aux: PyTree) -> tuple[Values, PyTree]:
            before = self.ambient.state_at(full, lift(self.reduced.weights(problem, state)))
            if aux:
                before = before._replace(memory=aux.memory)
            elif self.algorithm.lifts_memory:
                lifted = self.algorithm.lift_memory(problem.params, state.memory, lift, step, before.memory)
                before = before._replace(memory=lifted)
            after = self.ambient.step(full, before, None, step)
            if aux:  # `save_at` is padded by repeating its last step, which must not advance the optimizer again
                aux = jax.tree.map(partial(jnp.where, aux.steps == step), _OptimizerState(step + 1, after.memory), aux)
            reduced_after = lift(self.reduced.weights(problem, self.reduced.step(problem, state, None, step)))
            gap = after.weights - reduced_after
            size = jnp.maximum(_norm(before.weights), _norm(after.weights))
            both_overflow = _finite(before.weights) & ~_finite(after.weights) & ~_finite(reduced_after)
            error = decided = jnp.where(both_overflow, 0, _relative(gap, size))
            tied = jnp.asarray(False)

            def direction() -> Matrix:
                """Return the matrix whose singular values the algorithm maps."""
                if not self.algorithm.has_direction:
                    return population_gradient(full.geometry, before.weights)
                return lift(self.algorithm.direction(self.reduced.update(problem, state, step), state.memory))

            if self.algorithm.traits.amplifies_rounding:
                decided = lax.cond(
                    error > self.tolerance,
                    lambda: _relative(gap @ self._decided_directions(full, before, direction(), size).T, size),
                    lambda: error,
                )
                # A free run has more rounding in it than a lifted state, so a tie can part them unseen here.
                gradient = problem.system.each(
                    problem.system.gradient(state.weights, state.mass, problem.teacher_scale)
                )
                tied = jnp.array([jnp.any(g == 0) for part, g in gradient if isinstance(part, Roots)]).any()
            return {"one_step_error": decided, "undecided": (tied | (decided < error)).astype(error.dtype)}, aux

        return record

    def _decided_directions(self, full: AmbientProblem, state: State, direction: Matrix, size: Scalar) -> Matrix:
        """Return the right singular vectors of `direction`, but zeros for those left to rounding."""
        w = state.weights
        _, singular, right = jnp.linalg.svd(direction, full_matrices=False)
        terms = singular[0] + 8 * jnp.linalg.norm(full.geometry.covariance.times(w)) * (1 + state.mass)
        rounding = 8 * jnp.finfo(w.dtype).eps * max(w.shape) ** 0.5 * terms
        floor = rounding * jnp.maximum(1, full.params.eta / (self.tolerance * size))
        return right * (singular > floor)[:, None]


@dataclass(frozen=True)
class SameVelocity(_OnFullMatrix):
    """A probe for a reduced gradient flow, which compares the two engines' velocities at the lifted state."""

    flow: "BlockFlow"
    names: ClassVar[tuple[str, ...]] = ("one_step_error",)

    def bind(self, problem: "FlowProblem", shared: SharedInputs) -> Recorder:
        full = self.ambient.prepare(problem.params, shared)
        lift = self._dense_lift(self.flow.reduction, problem.system, shared)

        def record(y: Weights, _: Real[Array, ""], aux: PyTree) -> tuple[Values, PyTree]:
            velocity = self.flow.velocity(problem, y)
            w, reduced = jax.jvp(lambda y: lift(self.flow.weights(problem, y)), (y,), (velocity,))
            gradient = population_gradient(full.geometry, w)
            # The gradient vanishes at the optimum; its terms, of the size of QW, do not.
            size = jnp.linalg.norm(gradient) + jnp.linalg.norm(full.geometry.covariance.times(w))
            return {"one_step_error": _relative(reduced + gradient, size)}, aux

        return record


def _finite(x: Array) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(x))


def _norm(x: Array) -> Scalar:
    """Return the Frobenius norm, scaled since the squares of a run that is about to diverge overflow in float32."""
    scale = jnp.maximum(jnp.max(jnp.abs(x)), jnp.finfo(x.dtype).tiny)
    return scale * jnp.linalg.norm(x.ravel() / scale)


def _relative(difference: Array, reference: Array) -> Scalar:
    return _norm(difference) / jnp.maximum(_norm(reference), jnp.finfo(reference.dtype).tiny)


class HasWeights(Protocol):
    """The equations of either engine, discrete or continuous, as far as `Directions` needs them."""

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def cost(self) -> Cost: ...

    def weights(self, problem: PyTree, state: PyTree) -> Weights: ...

    def observe(self, problem: PyTree, state: PyTree) -> Observables: ...


@dataclass(frozen=True)
class Directions:
    """A probe of how far each of the teacher's directions is learned: w_jᵀM w_j / κ_j, which is 1 at the optimum."""

    engine: HasWeights
    reduction: Reduction | None  # None on the full matrix
    rank: int
    names: ClassVar[tuple[str, ...]] = (BY_DIRECTION,)

    @property
    def capabilities(self) -> Capabilities:
        # The kernels for scalars and for roots record no vectors.
        return Capabilities(vectorisable=self.engine.capabilities.vectorisable)

    @property
    def cost(self) -> Cost:
        return self.engine.cost._replace(recorded=self.rank)

    def random_inputs(self, seed: int, layout: start.Layout) -> RandomInputs:
        return {}

    def init_aux(self, problem: PyTree, shared: SharedInputs, state: PyTree) -> PyTree:
        return ()

    def bind(self, problem: PyTree, shared: SharedInputs) -> Recorder:
        def record(state: PyTree, _: Real[Array, ""], aux: PyTree) -> tuple[Values, PyTree]:
            if shared.teacher is None:
                return {BY_DIRECTION: self.engine.observe(problem, state).a[None]}, aux
            weights = self.engine.weights(problem, state)
            if self.reduction is None:
                diagonal = jnp.sum(weights[0][: self.rank + 1] ** 2, axis=1)
            else:
                diagonal = self.reduction.diagonal(problem.system, weights, self.rank + 1)
            strengths = shared.teacher.by_direction(self.rank).strengths
            return {BY_DIRECTION: teacher_rows(diagonal, self.rank) / strengths}, aux

        return record
