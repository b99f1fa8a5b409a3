"""What a cross-check measures inside the time loops of the two engines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._ambient.dynamics import Ambient, Problem
from .._integrate.program import Cost, Values
from .._integrate.stepper import State
from .._model import draws
from .._model.cell import Scalar, Shared
from .._model.geometry import Matrix
from .._model.objective import population_gradient
from .._reduced.dynamics import Reduced
from .._reduced.reduction import Reduction
from .._reduced.rules import Momentum
from .._reduced.system import System, Weights

Recorder = Callable[[Any, Any], Values]


@dataclass(frozen=True)
class _FullSize:
    ambient: Ambient

    @property
    def cost(self) -> Cost:
        cost = self.ambient.cost
        # However small the state, cells are probed one at a time.
        return Cost(2 * cost.seconds, max(cost.numbers, 1000), 2 * cost.workspace)

    def random_inputs(self, seed: int, d: int) -> dict[str, Any]:
        m = self.ambient.form.m
        return {
            "frame": self.ambient.random_inputs(seed, d)["frame"],
            "span": draws.bulk_span(seed, d, m) if m + 2 < d else None,
            "turn": draws.haar(seed, "lift", m, min(d, m)).T,
        }

    def _dense_lift(self, reduction: Reduction, system: System, shared: Shared) -> Callable[[Weights], Matrix]:
        d = self.ambient.form.d
        return lambda weights: shared.frame.from_canonical(reduction.lift(shared, system, weights, d) @ shared.turn)


@dataclass(frozen=True)
class OffManifold(_FullSize):
    """On an ambient run: the distance of M from the nearest state of the reduction, relative to ‖M‖."""

    reduction: Reduction
    names: ClassVar[tuple[str, ...]] = ("off_manifold",)

    def bind(self, problem: Problem, shared: Shared) -> Recorder:
        system = self.reduction.system(problem.cell, shared)

        def record(state: State | Matrix, _: Any) -> Values:
            w = problem.geometry.frame.to_canonical(state.weights if isinstance(state, State) else state)
            near = self.reduction.lift(shared, system, self.reduction.project(shared, system, w), len(w))
            if len(w) > 2 * w.shape[1]:  # in a basis of their joint span, no d×d matrix is needed
                w, near = jnp.split(jnp.linalg.qr(jnp.hstack([w, near]), mode="r"), [w.shape[1]], axis=1)
            gram = w @ w.T
            return {"off_manifold": _relative(gram - near @ near.T, gram)}

        return record


@dataclass(frozen=True)
class OneStep(_FullSize):
    """On a reduced run: lift the state to a dense W, take a step with each engine, and compare the two W."""

    reduced: Reduced
    tolerance: float
    names: ClassVar[tuple[str, ...]] = ("one_step_error", "undecided")

    def bind(self, problem: Any, shared: Shared) -> Recorder:
        full = self.ambient.prepare(problem.cell, shared)
        lift = self._dense_lift(self.reduced.reduction, problem.system, shared)

        def record(state: State, step: Int[Array, ""]) -> Values:
            before = self.ambient.state_at(full, lift(self.reduced.weights(problem, state)))
            if isinstance(state.memory, Momentum):
                before = before._replace(memory=_with_momentum(before.memory, lift(state.memory.average), step))
            after = self.ambient.step(full, before, None).weights
            gap = after - lift(self.reduced.weights(problem, self.reduced.step(problem, state, None)))
            size = jnp.maximum(jnp.linalg.norm(before.weights), jnp.linalg.norm(after))
            error = decided = _relative(gap, size)
            tied = jnp.asarray(False)
            if self.reduced.rule.on_lattice:
                decided = lax.cond(
                    error > self.tolerance,
                    lambda: _relative(gap @ self._decided_directions(full, before, size).T, size),
                    lambda: error,
                )
                # A free run has more rounding in it than a lifted state, so a tie can part them unseen here.
                gradient = problem.system.gradient(state.weights, state.mass, problem.target)
                tied = jnp.array([jnp.any(g == 0) for g in gradient if g.ndim < 2]).any()
            return {"one_step_error": decided, "undecided": (tied | (decided < error)).astype(error.dtype)}

        return record

    def _decided_directions(self, full: Problem, state: State, size: Scalar) -> Matrix:
        """The gradient's right singular vectors, without those whose polar step is left to rounding."""
        w = state.weights
        _, singular, right = jnp.linalg.svd(population_gradient(full.geometry, w), full_matrices=False)
        terms = singular[0] + 8 * jnp.linalg.norm(full.geometry.covariance.times(w)) * (1 + state.mass)
        rounding = 8 * jnp.finfo(w.dtype).eps * max(w.shape) ** 0.5 * terms
        floor = rounding * jnp.maximum(1, full.cell.eta / (self.tolerance * size))
        return right * (singular > floor)[:, None]


@dataclass(frozen=True)
class SameVelocity(_FullSize):
    """On a reduced gradient flow: compare the two vector fields at the lifted state."""

    flow: Any
    names: ClassVar[tuple[str, ...]] = ("one_step_error",)

    def bind(self, problem: Any, shared: Shared) -> Recorder:
        full = self.ambient.prepare(problem.cell, shared)
        lift = self._dense_lift(self.flow.reduction, problem.system, shared)

        def record(y: Weights, _: Any) -> Values:
            velocity = self.flow.velocity(problem, y)
            w, reduced = jax.jvp(lambda y: lift(self.flow.weights(problem, y)), (y,), (velocity,))
            gradient = population_gradient(full.geometry, w)
            # The gradient vanishes at the optimum; its terms, of the size of QW, do not.
            size = jnp.linalg.norm(gradient) + jnp.linalg.norm(full.geometry.covariance.times(w))
            return {"one_step_error": _relative(reduced + gradient, size)}

        return record


def _with_momentum(memory: Any, average: Matrix, step: Int[Array, ""]) -> Any:
    from optax.contrib import MuonState

    def is_muon(node: Any) -> bool:
        return isinstance(node, MuonState)

    return jax.tree.map(
        lambda node: node._replace(mu=average, count=step) if is_muon(node) else node, memory, is_leaf=is_muon
    )


def _relative(difference: Array, reference: Array) -> Scalar:
    size = jnp.linalg.norm(reference.ravel())
    return jnp.linalg.norm(difference) / jnp.maximum(size, jnp.finfo(size.dtype).tiny)
