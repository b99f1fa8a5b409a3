"""Predicts the departure: the step at which rounding errors take a full-matrix run away from its reduction.

`_execution/routing.py` runs the `forecast` beside a sweep with `departure=True`. It steps the roots together with their
first-order errors, which take the full matrix off the *manifold*, the set of matrices that the roots can stand for.

To first order, the entries (δW_ij, δW_ji) between two directions evolve by themselves, together with the same entries
of the rule's memory. Their step is the derivative of the rule on a 2×2 block that holds the two roots. Errors in the
roots themselves stay on the manifold, and move each other through the mass.

Each step adds an error in proportion to the largest root. Between two directions we carry the covariance of
the errors; along the manifold, where all roots interact, one sample of them. Both are held in machine epsilons.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int32, PRNGKeyArray, PyTree

from ..._integrate.dynamics import State
from ..._integrate.loop import Stepper
from ..._integrate.program import LAUNCH_SECONDS, Capabilities, Cost
from ..._model.events import Events, Reported
from ..._model.objective import Observables, error_scales
from ..._model.parameters import RunParams, Scalar, ScalarLike, SharedInputs, StaticConfig, Step
from ..._status import OFF_MANIFOLD, Pair
from ...optim._polar import SingularMap, as_odd, rounding_cut
from ..view import StateView
from .dynamics import Reduced, ReducedProblem
from .matrix2x2 import Matrix2x2, signs
from .system import PlaneBlock, SingularValues, System, Weights

OverPairs = Float[Array, "*pairs"]
Covariance = tuple[tuple[OverPairs, ...], ...]

_NOTHING = cast(Scalar, 0.0)  # a Python constant, which takes the type of the sum that it enters
# The rounding error of one entry, if that of a root is 1.
# GD's measured departures give 1/12 at d = 8 and 1/25 at d = 800.
_ROUNDING_ACROSS = 1 / 8
_PAIRS_WANTED = 2048
_STEPS_OF_WORK = 20  # a step on three roots with their errors takes about as long as this many plain ones
_ROOTS_PER_PAIR = 150  # under a spectrum, a pair takes about as long as this many roots of a plain run
_LATENCY = 20 * LAUNCH_SECONDS


class Pairs(NamedTuple):
    """The indices i and j of some pairs of roots, or of a single pair."""

    first: Int[np.ndarray, "*pairs"]
    second: Int[np.ndarray, "*pairs"]

    def ends(self, matrix: tuple[ScalarLike, ...]) -> tuple[OverPairs, OverPairs]:
        """Return the two roots of each pair, given the roots of all parts."""
        if not self.first.ndim:  # then each part is one root
            return jnp.asarray(matrix[self.first], float), jnp.asarray(matrix[self.second], float)
        roots = jnp.concatenate([jnp.ravel(jnp.asarray(entry, float)) for entry in matrix])
        return roots[self.first], roots[self.second]

    @property
    def kinds(self) -> Int32[np.ndarray, "*pairs"]:
        """Return the `Pair` that a result reports for each."""
        cases = [self.second == 1, self.first == 0, self.first == 1]
        return np.select(cases, [Pair.SIGNAL_SPIKE, Pair.SIGNAL_BULK, Pair.SPIKE_BULK], Pair.BULK_BULK).astype(np.int32)


class _Direction(NamedTuple):
    """The direction of a vector in the plane."""

    cos: OverPairs
    sin: OverPairs
    inverse_length: OverPairs

    @classmethod
    def of(cls, x: OverPairs, y: OverPairs) -> "_Direction":
        """Return the direction of (x, y). The zero vector counts as a unit vector at 45°."""
        squares = x**2 + y**2
        nonzero = squares > 0
        inverse = 1 / jnp.sqrt(jnp.where(nonzero, squares, 1))
        return cls(jnp.where(nonzero, x * inverse, 0.5**0.5), jnp.where(nonzero, y * inverse, 0.5**0.5), inverse)


class _NearlyDiagonal(Matrix2x2):
    """A 2×2 matrix whose operations are right to first order in the entries off its diagonal."""

    def premultiplied(self, a: ScalarLike, b: ScalarLike, c: ScalarLike, d: ScalarLike) -> Matrix2x2:
        return _NearlyDiagonal(a * self.a, a * self.b + b * self.d, c * self.a + d * self.c, d * self.d)

    def gram(self) -> Matrix2x2:
        across = self.a * self.c + self.b * self.d
        return _NearlyDiagonal(self.a**2, across, across, self.d**2)

    def quadratic(self, constant: float, linear: float, square: float) -> Matrix2x2:
        first, second = linear + square * self.a, linear + square * self.d
        across = self.b * (first + square * self.d)
        return _NearlyDiagonal(constant + self.a * first, across, across, constant + self.d * second)

    def polar(self) -> Matrix2x2:
        a, b, c, d = self
        length = jnp.abs(a) + jnp.abs(d)
        unit = 1 / jnp.where(length > 0, length, 1)
        determinant = (a * unit) * (d * unit)
        sign = jnp.where(jnp.abs(determinant) > rounding_cut((2, 2), a.dtype), signs(determinant), 0)
        return _NearlyDiagonal(signs(a), unit * (b - sign * c), unit * (c - sign * b), signs(d))

    def map_singular_values(self, function: SingularMap) -> Matrix2x2:
        """Return U f(S) Vᵀ. The closed form has no derivative where the singular values meet."""
        a, b, c, d = self
        (first, first_slope), (second, second_slope) = (
            jax.jvp(partial(as_odd, function), (s,), (jnp.ones_like(s),)) for s in (a, d)
        )

        def quotient(rise: OverPairs, run: OverPairs) -> OverPairs:
            """Return a divided difference of f, or its mean slope where the points are close."""
            apart = jnp.abs(run) > jnp.finfo(run.dtype).eps ** 0.5 * (jnp.abs(a) + jnp.abs(d))
            return jnp.where(apart, rise / jnp.where(apart, run, 1), (first_slope + second_slope) / 2)

        even = quotient(first - second, a - d) * (b + c)
        odd = quotient(first + second, a + d) * (b - c)
        return _NearlyDiagonal(first, (even + odd) / 2, (even - odd) / 2, second)


class _PairBlocks(PlaneBlock):
    """A 2×2 block for each pair, which holds copies of its two roots and so adds nothing to the mass or a norm."""

    def matrix(self, *entries: Array) -> Matrix2x2:
        return _NearlyDiagonal(*entries)

    def mass(self, x: Matrix2x2) -> Scalar:
        return _NOTHING

    def squares(self, x: Matrix2x2) -> Scalar:
        return _NOTHING

    def inner(self, x: Matrix2x2, other: Matrix2x2) -> Scalar:
        return _NOTHING

    def singular_values(self, x: Matrix2x2) -> list[SingularValues]:
        return []


@dataclass(frozen=True)
class LinearStep:
    """The derivative of update `index`, which took the state `before` to `after`."""

    roots: Reduced
    problem: ReducedProblem
    before: State
    after: State
    index: Step

    def along(self, errors: list[Weights]) -> list[Weights]:
        """Carry errors along the manifold through the step: those of the roots, and of each matrix in the memory."""

        def moved(values: list[Weights]) -> list[Weights]:
            rest = iter(values[1:])
            memory = _map_matrices(lambda _: next(rest), self.before)
            return matrices(self._step(self.problem, State(values[0], self.problem.system.mass(values[0]), memory)))

        return jax.jvp(moved, (matrices(self.before),), (errors,))[1]

    def across(self, pairs: Pairs, old: _Direction, new: _Direction) -> list[list[OverPairs]]:
        """Return the columns of each pair's Jacobian, which carries its errors off the manifold through the step.

        A rotation of W and the memory from the right changes nothing, so it is left out. What remains of δW is one
        number, along (s_j, s_i). Each matrix in the memory keeps its two. `old` and `new` are the directions of
        (s_i, s_j) before and after the step.
        """
        before, after, ends = self.before, self.after, pairs.ends
        parts = self.problem.system.roots
        strength = (pairs.first == 0) / jnp.asarray(parts[0].eigenvalue, float)
        blocks = _PairBlocks(*ends(tuple(part.eigenvalue for part in parts)), strength)
        wider = self.problem._replace(system=System((*parts, blocks), self.roots.config.loss))

        def widened(matrix: Weights, upper: OverPairs, lower: OverPairs) -> Weights:
            """Append each pair's block to a matrix, with these entries off its diagonal."""
            left, right = ends(matrix)
            return *matrix, left, upper, lower, right

        def moved(*numbers: OverPairs) -> list[OverPairs]:
            rest = iter(numbers[1:])
            memory = _map_matrices(lambda x: widened(x, next(rest), next(rest)), before)
            weights = widened(before.weights, old.sin * numbers[0], old.cos * numbers[0])
            (*_, upper, lower, _), *wide_memory = matrices(self._step(wider, State(weights, before.mass, memory)))
            # This is the angle of the rotation that is left out.
            turn = (new.cos * upper - new.sin * lower) * new.inverse_length
            results = [new.sin * upper + new.cos * lower]
            for (*_, upper, lower, _), narrow in zip(wide_memory, matrices(after)[1:], strict=True):
                left, right = ends(narrow)
                results += [upper - turn * left, lower + turn * right]
            return results

        size = numbers_across(before)
        linear = jax.linearize(moved, *[jnp.zeros(pairs.first.shape)] * size)[1]
        return [linear(*(jnp.full(pairs.first.shape, unit) for unit in row)) for row in np.eye(size).tolist()]

    def _step(self, problem: ReducedProblem, state: State) -> State:
        """Take the step without Kahan summation."""
        reduction = self.roots.reduction
        plain = replace(reduction, config=replace(reduction.config, compensated=False))
        return Reduced(self.roots.rule, plain).step(problem, state, None, self.index)


def matrices(state: State) -> list[Weights]:
    """Return W, and every entry of the memory that has its shape."""
    is_matrix = _is_like(state.weights)
    return [state.weights, *(tuple(x) for x in jax.tree.leaves(state.memory, is_leaf=is_matrix) if is_matrix(x))]


def numbers_across(state: State) -> int:
    """Return how many numbers describe the error of one pair: one for W, and two for each other matrix."""
    return 2 * len(matrices(state)) - 1


def _map_matrices(function: Callable[[Weights], Weights], state: State) -> PyTree:
    """Return the memory with `function` applied to each entry that has W's shape."""
    is_matrix = _is_like(state.weights)
    return jax.tree.map(lambda x: type(x)(function(x)) if is_matrix(x) else x, state.memory, is_leaf=is_matrix)


def _is_like(weights: Weights) -> Callable[[PyTree], bool]:
    """Return a test of whether a node of a pytree has the shape of these weights."""
    shapes = [jnp.shape(entry) for entry in weights]
    return lambda node: type(node) in (tuple, list) and [getattr(entry, "shape", None) for entry in node] == shapes


def watched_pairs(classes: int) -> Pairs:
    """Choose the pairs of roots between which errors are followed.

    They are each leading root with every later one, and each root of the bulk with itself and the next.
    That is every pair for up to 45 roots, and of the order of their number beyond.
    """
    leading = min(classes, max(2, _PAIRS_WANTED // classes))
    first, second = np.triu_indices(leading, 1, classes)
    alike, neighbours = np.arange(2, classes), np.arange(leading, classes - 1)
    return Pairs(np.r_[first, alike, neighbours], np.r_[second, alike, neighbours + 1])


class _Cause(NamedTuple):
    """Where a run leaves the manifold."""

    kind: Int32[Array, ""]  # a `Pair`
    eigenvalues: tuple[Scalar, ...]  # under a spectrum, those of the pair, or −1


class _Errors(NamedTuple):
    """What `Linearised` keeps in the place of the optimizer's memory."""

    memory: PyTree  # of the rule
    covariances: list[Covariance]  # for each of `Linearised.groups`
    directions: list[_Direction]  # of their two roots, which the next step would otherwise compute again
    along: list[Weights]  # the errors of the roots, and of each matrix in the memory
    step: Step  # of the departure; −1 until then
    cause: _Cause


@dataclass(frozen=True)
class Linearised:
    """The `Dynamics` of a run on roots with its errors beside it. The run ends at the departure."""

    roots: Reduced

    @property
    def config(self) -> StaticConfig:
        return self.roots.config

    @property
    def capabilities(self) -> Capabilities:
        # Picking pairs out of a vector is not elementwise, so under a spectrum XLA compiles the forecast.
        return self.roots.capabilities._replace(vector_length=0, has_long_step=True)

    @property
    def cost(self) -> Cost:
        cost = self.roots.cost
        pairs = len(self._pairs.first)
        memory = self.roots.rule.traits.memory
        # From what XLA allots on a GPU.
        workspace = int(pairs * (4 + 20 * memory) + 2.5 * cost.workspace * (1 + memory))
        work = _STEPS_OF_WORK if self.capabilities.scalar else _ROOTS_PER_PAIR * pairs / cost.numbers
        return cost._replace(
            seconds=work * cost.seconds, numbers=cost.numbers + pairs, workspace=workspace, latency=_LATENCY
        )

    @property
    def groups(self) -> list[Pairs]:
        """Return the pairs, in groups that are stepped together. Scalars stay scalars, for the fast kernels."""
        if self.config.roots:
            return [self._pairs]
        return [Pairs(np.asarray(first), np.asarray(second)) for first, second in zip(*self._pairs, strict=True)]

    @property
    def _pairs(self) -> Pairs:
        return watched_pairs(self.roots.reduction.size.roots)

    def prepare(self, params: RunParams, shared: SharedInputs) -> ReducedProblem:
        return self.roots.prepare(params, shared)

    def mass(self, problem: ReducedProblem, weights: Weights) -> Scalar:
        return self.roots.mass(problem, weights)

    def mass_limit(self, problem: ReducedProblem) -> ScalarLike:
        return self.roots.mass_limit(problem)

    def draw(self, key: PRNGKeyArray) -> None:
        return None

    def start(self, problem: ReducedProblem, shared: SharedInputs, minibatch: None) -> State:
        state = self.roots.start(problem, shared, None)
        size = numbers_across(state)
        covariances = [((jnp.zeros(pairs.first.shape),) * size,) * size for pairs in self.groups]
        errors = jax.tree.map(jnp.zeros_like, matrices(state))
        directions, cause = self._directions(state), self._without_pair(Pair.NONE)
        return state._replace(memory=_Errors(state.memory, covariances, directions, errors, jnp.int32(-1), cause))

    def step(self, problem: ReducedProblem, state: State, minibatch: None, index: Step) -> State:
        tracked: _Errors = state.memory
        before = state._replace(memory=tracked.memory)
        after = self.roots.step(problem, before, None, index)
        linear = LinearStep(self.roots, problem, before, after, index)
        precision = jnp.finfo(after.mass.dtype)
        largest = reduce(jnp.maximum, (jnp.max(jnp.abs(x)) for x in after.weights), float(precision.tiny) ** 0.5)
        directions = self._directions(after)
        jacobians = map(linear.across, self.groups, tracked.directions, directions)
        covariances = list(map(partial(_propagated, (_ROUNDING_ACROSS * largest) ** 2), tracked.covariances, jacobians))
        errors = linear.along(tracked.along)
        errors[0] = _with_rounding(problem, errors[0], jnp.where(index % 2 == 0, largest, -largest))

        allowed = OFF_MANIFOLD[precision.dtype.name] / float(precision.eps)
        is_off, pair = self._worst_pair(problem, after.weights, covariances, largest, allowed)
        goes_on = (state.mass <= self.mass_limit(problem)) & (after.mass <= self.mass_limit(problem))
        leaves = (is_off | self._has_drifted(problem, after, errors[0], allowed)) & goes_on
        cause = _chosen(leaves, _chosen(is_off, pair, self._without_pair(Pair.ALONG_THE_MANIFOLD)), tracked.cause)
        departure = jnp.where(leaves, index + 1, tracked.step)
        tracked = _Errors(after.memory, covariances, directions, errors, departure, cause)
        # The time loop steps a cell that has ended until the end of its block. It must not come back to life, even
        # where its mass is computed anew from the roots.
        mass, signal = (jnp.where(goes_on & ~leaves, x, jnp.inf) for x in (after.mass, after.weights[0]))
        return after._replace(weights=(signal, *after.weights[1:]), mass=mass, memory=tracked)

    def observe(self, problem: ReducedProblem, state: State) -> Observables:
        return self.roots.observe(problem, state)

    def view(self, problem: ReducedProblem, state: State) -> StateView:
        return self.roots.view(problem, state)

    def weights(self, problem: ReducedProblem, state: State) -> Weights:
        return self.roots.weights(problem, state)

    def _directions(self, state: State) -> list[_Direction]:
        return [_Direction.of(*pairs.ends(state.weights)) for pairs in self.groups]

    def _without_pair(self, kind: Pair) -> _Cause:
        return _Cause(jnp.int32(kind), (jnp.asarray(-1.0),) * 2 if self.config.classes else ())

    def _worst_pair(
        self, problem: ReducedProblem, roots: Weights, covariances: list[Covariance], largest: Scalar, allowed: float
    ) -> tuple[Bool[Array, ""], _Cause]:
        """Find the pair with the greatest mean of δM_ij², and return whether that is over `allowed`² · ‖M‖²."""
        unit = 1 / largest
        squares = tuple((root * unit) ** 2 for root in roots)
        counts = _counts(problem)
        eigenvalues = tuple(part.eigenvalue for part in problem.system.roots)
        found = []
        for pairs, covariance in zip(self.groups, covariances, strict=True):
            errors = jnp.add(*pairs.ends(squares)) * (covariance[0][0] * unit**2)
            errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
            errors = jnp.where((pairs.first != pairs.second) | (pairs.ends(counts)[0] > 1), errors, 0)
            each = errors, _Cause(jnp.asarray(pairs.kinds), pairs.ends(eigenvalues) if self.config.classes else ())
            found.append(jax.tree.map(itemgetter(jnp.argmax(errors)), each) if errors.ndim else each)
        error, cause = reduce(lambda worst, other: _chosen(other[0] > worst[0], other, worst), found)
        norm2 = sum(jnp.sum(count * x**2) for count, x in zip(counts, squares, strict=True))
        return error > allowed**2 * jnp.maximum(norm2, 1), cause

    def _has_drifted(self, problem: ReducedProblem, state: State, errors: Weights, allowed: float) -> Bool[Array, ""]:
        """Return whether an observable's error, as the cross-check measures it between its two runs, is too large."""
        now, change = jax.jvp(lambda w: self.observe(problem, state._replace(weights=w)), (state.weights,), (errors,))
        within = jax.tree.map(lambda x, scale: jnp.abs(x) <= allowed * scale, change, error_scales(now, jnp))
        return ~reduce(jnp.logical_and, within)


def _chosen(flag: Bool[Array, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(partial(jnp.where, flag), if_true, if_false)


def _counts(problem: ReducedProblem) -> tuple[ScalarLike, ...]:
    return tuple(part.multiplicity for part in problem.system.roots)


def _with_rounding(problem: ReducedProblem, errors: Weights, size: Scalar) -> Weights:
    """Add one step's rounding to the errors of the roots.

    A root that stands for many directions has the mean of their errors. Any irregular signs will do.
    """
    pattern = (np.sign(np.cos(3 * part + 2 * np.arange(x.size))).reshape(x.shape) for part, x in enumerate(errors))
    return tuple(
        x + size * (sign.astype(x.dtype) / count**0.5)
        for x, sign, count in zip(errors, pattern, _counts(problem), strict=True)
    )


def _propagated(noise: Scalar, covariance: Covariance, columns: list[list[OverPairs]]) -> Covariance:
    """Return the next covariance: J C Jᵀ for the Jacobian J with these columns, plus the noise on δW."""
    span = range(len(columns))
    half = [[sum(columns[k][i] * covariance[k][j] for k in span) for j in span] for i in span]

    def entry(i: int, j: int) -> OverPairs:
        return sum((half[i][k] * columns[k][j] for k in span), noise if i == j == 0 else _NOTHING)

    return tuple(tuple(entry(*sorted((i, j))) for j in span) for i in span)


_DEPARTURE = (
    Reported("departure", lambda state: state.memory.step),
    Reported("departure_pair", lambda state: state.memory.cause.kind),
)
_EIGENVALUES = (
    Reported("departure_q1", lambda state: state.memory.cause.eigenvalues[0]),
    Reported("departure_q2", lambda state: state.memory.cause.eigenvalues[1]),
)


def forecast(roots: Reduced) -> Stepper[ReducedProblem]:
    """Return the program that predicts the departure, and reports it as events. Its records are of no use."""
    return Stepper(Linearised(roots), Events(_DEPARTURE + _EIGENVALUES if roots.config.classes else _DEPARTURE))
