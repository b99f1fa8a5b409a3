"""Gradient flow on a reduction, as the equation that `_integrate/ode.py` solves.

The flow is stiff in λ, so small states use the Rosenbrock solver of `_integrate/rosenbrock.py`. That solver needs the
resolvent (I − hJ)⁻¹, where J is the Jacobian of the velocity.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool

from ..._integrate.ode import MATRIX_TOLERANCES
from ..._integrate.program import SOLVE_SECONDS, Capabilities, Cost, matrix_seconds
from ..._integrate.rosenbrock import LinearSolve, Rodas
from ..._model.objective import Observables
from ..._model.parameters import RunParams, Scalar, SharedInputs
from ..view import StateView
from .reductions import Reduction
from .system import Roots, System, Weights

_LARGEST_DENSE_JACOBIAN = 32  # unknowns
_LARGEST_UNDER_A_SPECTRUM = 600  # higher, because a spectrum's many scales make the flow stiff
_LOG_CEILING = 40.0  # on the log of a root's mass, far above any solution: it keeps a trial step finite


class FlowProblem(NamedTuple):
    """The values that stay fixed throughout one flow."""

    params: RunParams
    system: System
    nonzero: tuple[Bool[Array, "..."], ...]  # marks the weights that do not start at 0; a root that does stays there


@dataclass(frozen=True)
class BlockFlow:
    """The equation Ẇ = −∇L, for a reduction with a dense block."""

    reduction: Reduction
    tolerances: ClassVar = MATRIX_TOLERANCES
    in_logs: ClassVar[bool] = False
    capabilities: ClassVar[Capabilities] = Capabilities()

    @property
    def cost(self) -> Cost:
        numbers, columns = self.reduction.size.numbers, self.reduction.size.columns
        seconds = 3000 * matrix_seconds(2 * numbers * columns, numbers)
        jacobians = 4 * numbers**2 if numbers > _LARGEST_DENSE_JACOBIAN and self._is_implicit else 0
        return Cost(seconds, numbers, workspace=60 * numbers + jacobians, latency=SOLVE_SECONDS)

    @property
    def _is_implicit(self) -> bool:
        largest = _LARGEST_UNDER_A_SPECTRUM if self.reduction.config.classes else _LARGEST_DENSE_JACOBIAN
        return self.reduction.size.numbers <= largest

    def solver(self) -> diffrax.AbstractSolver:
        return Rodas(self._resolvent) if self._is_implicit else diffrax.Tsit5()

    def prepare(self, params: RunParams, shared: SharedInputs) -> FlowProblem:
        system = self.reduction.system(params, shared)
        return FlowProblem(params, system, tuple(w != 0 for w in self.reduction.start(params, shared, system)))

    def start(self, problem: FlowProblem, shared: SharedInputs) -> Weights:
        return self.reduction.start(problem.params, shared, problem.system)

    def weights(self, problem: FlowProblem, y: Weights) -> Weights:
        """Return the weights that the solver's state `y` stands for."""
        return y

    def velocity(self, problem: FlowProblem, y: Weights) -> Weights:
        return problem.system.gradient(y, problem.system.mass(y), scale=-1.0)

    def observe(self, problem: FlowProblem, y: Weights) -> Observables:
        return problem.system.observe(self.weights(problem, y), problem.params)

    def view(self, problem: FlowProblem, y: Weights) -> StateView:
        return StateView.of_system(problem.system, self.weights(problem, y), problem.params, self.reduction.config)

    def _resolvent(self, problem: FlowProblem, y: Weights, h: Scalar) -> LinearSolve:
        """Return a function that applies (I − hJ)⁻¹, by an LU decomposition."""
        flat, unravel = ravel_pytree(y)
        jacobian = jax.jacfwd(lambda flat: ravel_pytree(self.velocity(problem, unravel(flat)))[0])(flat)
        factors = lu_factor(jnp.eye(flat.size) - h * jacobian)
        return lambda x: unravel(lu_solve(factors, ravel_pytree(x)[0]))


class RootFlow(BlockFlow):
    """The equation ẏ = −2g in y = log s², for a reduction to roots s.

    In logarithms the masses stay positive, and a spike of 1e-100000 is an ordinary number.
    """

    tolerances: ClassVar = {"float64": (1e-9, 1e-8), "float32": (1e-6, 1e-5)}
    in_logs: ClassVar[bool] = True

    @property
    def cost(self) -> Cost:
        roots = self.reduction.size.roots
        return Cost(1e-4 * roots, roots, workspace=60 * roots, latency=SOLVE_SECONDS)

    def solver(self) -> diffrax.AbstractSolver:
        return Rodas(self._resolvent, self._strictness)

    def start(self, problem: FlowProblem, shared: SharedInputs) -> Weights:
        roots = zip(super().start(problem, shared), problem.nonzero, strict=True)
        return tuple(2 * jnp.log(jnp.where(nonzero, s, 1)) for s, nonzero in roots)

    def weights(self, problem: FlowProblem, y: Weights) -> Weights:
        def root(part: Roots, log: Array, nonzero: Array) -> Array:
            ceiling = _LOG_CEILING - jnp.log(jnp.maximum(part.eigenvalue, jnp.finfo(log.dtype).tiny ** 0.5))
            return jnp.where(nonzero, jnp.exp(jnp.minimum(log, ceiling) / 2), 0)

        return tuple(root(*entry) for entry in problem.system.each(y, problem.nonzero))

    def velocity(self, problem: FlowProblem, y: Weights) -> Weights:
        return self._rates(problem, y, self._mass(problem, y))

    def _mass(self, problem: FlowProblem, y: Weights) -> Scalar:
        return problem.system.mass(self.weights(problem, y))

    def _rates(self, problem: FlowProblem, y: Weights, mass: Scalar) -> Weights:
        """Return the velocity, with the mass as a separate argument."""
        parts = problem.system.each(self.weights(problem, y), problem.nonzero)
        coupling = problem.system.coupling(mass)
        return tuple(jnp.where(nonzero, -2 * part.gain(s**2, coupling), 0) for part, s, nonzero in parts)

    def _resolvent(self, problem: FlowProblem, y: Weights, h: Scalar) -> LinearSolve:
        """Return a function that applies (I − hJ)⁻¹, in linear time.

        Roots interact only through the mass, so J is a diagonal plus rank one, and the Sherman–Morrison formula
        applies.
        """
        mass, row = jax.value_and_grad(lambda y: self._mass(problem, y))(y)
        ones = jax.tree.map(jnp.ones_like, y)
        diagonal = jax.jvp(lambda y: self._rates(problem, y, mass), (y,), (ones,))[1]
        column = jax.jvp(lambda mass: self._rates(problem, y, mass), (mass,), (jnp.ones_like(mass),))[1]
        inverse = jax.tree.map(lambda entry: 1 / (1 - h * entry), diagonal)
        column = jax.tree.map(lambda scale, entry: h * scale * entry, inverse, column)

        def along_row(x: Weights) -> Scalar:
            return sum((jnp.sum(left * right) for left, right in zip(row, x, strict=True)), jnp.zeros(()))

        feedback = 1 / (1 - along_row(column))

        def solve(x: Weights) -> Weights:
            x = jax.tree.map(jnp.multiply, inverse, x)
            amount = feedback * along_row(x)
            return jax.tree.map(lambda entry, correction: entry + amount * correction, x, column)

        return solve

    def _strictness(self, problem: FlowProblem, y: Weights) -> tuple[float, Scalar, float]:
        """Return the factor by which the solver tightens its tolerance on each part.

        A strong spike creeps to within 1/λ of its turning point before it turns. Its error is measured against the gap
        that is left, or the time t1 of the turn would be lost in the tolerance.
        """
        spike, s = problem.system.each(self.weights(problem, y))[1]
        gap = -spike.tension(s**2, problem.system.coupling(self._mass(problem, y)))
        most = 2e6 if gap.dtype == jnp.float64 else 1.0
        return 1.0, jnp.where(gap > 0, jnp.clip(5e-3 / jnp.maximum(gap, 1e-20), 1, most), 1), 1.0


def gradient_flow(reduction: Reduction) -> BlockFlow:
    """Return the form of gradient flow that suits a reduction."""
    return BlockFlow(reduction) if reduction.size.rows else RootFlow(reduction)
