"""The reductions for the population gradient: small states that follow the full matrix exactly.

A `Reduction` describes its state as a `System`, gives the initial weights, and maps weights to and from the full
matrix. It has no step of its own: `dynamics.py` and `gradient_flow.py` run any algorithm on any reduction.

    ThreeCoordinates, AnySpectrum    W stays diagonal, so its singular values are the state
    Planar, Tilted                   a 2×2 block couples the teacher and the spike, and the rest stays diagonal
    Compressed                       a Gaussian start, whose bulk rows fit into m rows

The table in `_execution/select_reduction.py` names each reduction, and says when it is exact.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..._model.covariance import place
from ..._model.parameters import (
    Matrix,
    RandomInputs,
    RunParams,
    ScalarLike,
    SharedInputs,
    Spectrum,
    StaticConfig,
    class_of_each,
)
from ..._model.start import gaussian_factor, gaussian_scale, start_roots
from .matrix2x2 import Matrix2x2
from .system import DenseBlock, PlaneBlock, Roots, Singular, System, Weights


class Size(NamedTuple):
    """The shape of a reduction's state."""

    roots: int = 0  # singular values
    rows: int = 0  # this and `columns` are the shape of the dense block, if there is one
    columns: int = 0
    has_plane: bool = False  # there is a 2×2 block that is held as four scalars

    @property
    def numbers(self) -> int:
        """Return how many numbers the weights have."""
        return self.roots + self.rows * self.columns + (4 if self.has_plane else 0)


@dataclass(frozen=True)
class Reduction(ABC):
    """A small state that stands for the full matrix. It is hashable, as part of a compiled program's key."""

    config: StaticConfig
    name: str = field(default="", kw_only=True)  # what results call it; the table of reductions fills it in

    @property
    @abstractmethod
    def size(self) -> Size:
        """Return the shape of the state."""

    def random_inputs(self, seed: int, d: int) -> RandomInputs:
        """Draw the fields of `SharedInputs` that come from the seed."""
        return {}

    @abstractmethod
    def system(self, params: RunParams, shared: SharedInputs) -> System:
        """Return the blocks of W, with the constants of this run."""

    @abstractmethod
    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        """Return the initial weights."""

    @abstractmethod
    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        """Return a W with d rows, in canonical coordinates, that the weights stand for. It is linear in them."""

    @abstractmethod
    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        """Return the weights nearest to a W in canonical coordinates, whatever its rotation from the right."""

    def diagonal(self, system: System, weights: Weights, rows: int) -> Float[Array, " rows"]:
        """Return the first `rows` entries of M's diagonal, which are the teacher's and the spike's."""
        return jnp.sum(weights[0][:rows] ** 2, axis=1)


class Diagonal(Reduction):
    """A reduction to singular values, which is exact if M* and the initial M commute with Q.

    Its three parts are the teacher's first direction, the spike, and all other directions. The first part's root may
    stand for the teacher's further directions too.
    """

    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        return jnp.diag(self._singular_values(system, weights, d))

    def diagonal(self, system: System, weights: Weights, rows: int) -> Float[Array, " rows"]:
        return self._singular_values(system, weights, rows) ** 2

    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        squares = jnp.sum(w**2, axis=1)
        signal, _, bulk = system.roots
        further = jnp.arange(2, len(w)) <= signal.multiplicity
        taught = (squares[0] + jnp.where(further, squares[2:], 0).sum()) / signal.multiplicity
        return jnp.sqrt(taught), jnp.sqrt(squares[1]), _mean_roots(bulk, jnp.where(further, 0, squares[2:]))

    def _singular_values(self, system: System, weights: Weights, d: int) -> Float[Array, " d"]:
        """Return the first d entries of W's diagonal."""
        signal, spike, bulk = weights
        parts = system.roots
        further = jnp.arange(2, d) <= parts[0].multiplicity
        return jnp.r_[signal, spike, jnp.where(further, signal, _repeat_roots(parts[2], bulk, d))]


class ThreeCoordinates(Diagonal):
    """Three scalars, √a, √b and √c, for the spiked covariance and a teacher whose strengths are equal.

    `AnySpectrum` could hold the same state, but only scalars get the fastest kernel.
    """

    @property
    def size(self) -> Size:
        return Size(roots=3)

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        if params.rank is None:
            signal = Roots(1.0, 1.0, share=1.0, unit_strength=1.0)
        else:
            signal = Roots(1.0, params.rank, share=1 / params.rank, unit_strength=1 / jnp.sqrt(params.rank))
        return System((signal, Roots(1 + params.lam, 1.0, is_spike=1.0), Roots(1.0, params.bulk_size)))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        return start_roots(params, self.config, params.d + params.lam, system.roots[0].share)


class AnySpectrum(Diagonal):
    """One root for each class, for any spectrum and any strengths. The last part is a vector."""

    @property
    def size(self) -> Size:
        return Size(roots=self.config.roots)

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        first, top = _leading_eigenvalues(params, shared)
        strength, unit_strength = _first_strength(shared)
        signal = Roots(
            first, 1.0, share=1.0 if shared.teacher is None else first * strength, unit_strength=unit_strength
        )
        return System((signal, Roots(top, 1.0, is_spike=1.0), _other_roots(params, shared)))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        ones = (jnp.ones(()), jnp.ones(()), jnp.ones_like(system.roots[2].multiplicity))
        trace = params.d + params.lam if shared.spectrum is None else system.mass(ones)
        return _initial_roots(params, shared, self.config, trace, ones[2])


@dataclass(frozen=True)
class Planar(Reduction):
    """A 2×2 block on the plane of the teacher and the spike, which a perturbation couples, and roots for the rest."""

    dense: bool  # the block is one array rather than four scalars, for a solver or a rule that needs that

    @property
    def size(self) -> Size:
        roots = self.config.roots - 2 if self.config.roots else 1
        return Size(roots, rows=2, columns=2) if self.dense else Size(roots, has_plane=True)

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        plane = self._plane(params, shared)
        bulk = _other_roots(params, shared)._replace(teacher_mass=plane.teacher_mass)
        if not self.dense:
            return System((plane, bulk))
        leading = None if shared.spectrum is None else Spectrum(*(x[:2] for x in shared.spectrum))
        return System((DenseBlock(place(params, SharedInputs(leading), 2)), bulk))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        (bulk,) = system.roots
        ones = jnp.ones_like(bulk.multiplicity)
        first, second = _leading_eigenvalues(params, shared)
        trace = params.d + params.lam if shared.spectrum is None else first + second + bulk.mass(ones)
        signal, spike, roots = _initial_roots(params, shared, self.config, trace, ones)
        zero = jnp.zeros_like(signal)
        return self._weights(system, Matrix2x2(signal, zero, zero, spike), roots)

    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        return block_diag(self._block(system, weights), jnp.diag(_repeat_roots(system.roots[0], weights[-1], d)))

    def diagonal(self, system: System, weights: Weights, rows: int) -> Float[Array, " rows"]:
        plane = jnp.sum(self._block(system, weights) ** 2, axis=1)
        return jnp.r_[plane, _repeat_roots(system.roots[0], weights[-1], rows) ** 2]

    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        (bulk,) = system.roots
        block = Matrix2x2(*jnp.linalg.qr(w[:2].T, mode="r").T.ravel())
        return self._weights(system, block, _mean_roots(bulk, jnp.sum(w[2:] ** 2, axis=1)))

    def _plane(self, params: RunParams, shared: SharedInputs) -> PlaneBlock:
        strength, unit_strength = _first_strength(shared)
        return PlaneBlock(*_leading_eigenvalues(params, shared), strength, unit_strength=unit_strength)

    def _block(self, system: System, weights: Weights) -> Float[Array, "2 2"]:
        """Return the 2×2 block as one array, in canonical coordinates."""
        part, block = system.each(weights)[0]
        return block if self.dense else jnp.stack(part.to_canonical(block)).reshape(2, 2)

    def _weights(self, system: System, canonical: Matrix2x2, bulk: Float[Array, "*classes"]) -> Weights:
        """Return the weights for a 2×2 block in canonical coordinates, and the roots beside it."""
        part = system.parts[0]
        block = (
            part.from_canonical(canonical) if isinstance(part, PlaneBlock) else (jnp.stack(canonical).reshape(2, 2),)
        )
        return *block, bulk


class Tilted(Planar):
    """The planar reduction for a spike that overlaps the teacher, with or without a perturbation."""

    def _plane(self, params: RunParams, shared: SharedInputs) -> PlaneBlock:
        tilt = jnp.sqrt(1 - params.overlap**2), params.overlap
        return PlaneBlock(1.0, 1 + params.lam, 1.0, teacher_mass=1 + params.lam * params.overlap**2, tilt=tilt)


class Compressed(Reduction):
    """One dense block, for a Gaussian start under the spiked covariance.

    The bulk rows of W never leave their initial column span, so the m rows of their QR factor hold them.
    """

    @property
    def size(self) -> Size:
        return Size(rows=self.config.head + self.config.m, columns=self.config.m)

    def random_inputs(self, seed: int, d: int) -> RandomInputs:
        return {"start": gaussian_factor(seed, d, self.config)}

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        return System((DenseBlock(place(params, shared, self.size.rows, self.config.rank)),))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        assert shared.start is not None
        return (gaussian_scale(params) * shared.start,)

    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        head = self.config.head
        assert shared.span is not None
        return jnp.vstack([weights[0][:head], shared.span @ weights[0][head : head + self.config.m]])

    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        head = self.config.head
        assert shared.span is not None
        return (jnp.vstack([w[:head], (w[head:].T @ shared.span).T]),)


def _leading_eigenvalues(params: RunParams, shared: SharedInputs) -> tuple[ScalarLike, ScalarLike]:
    """Return the eigenvalues of Q along the teacher's first direction and along the spike."""
    if shared.spectrum is None:
        return 1.0, 1 + params.lam
    return shared.spectrum.eigenvalues[0], shared.spectrum.eigenvalues[1]


def _first_strength(shared: SharedInputs) -> tuple[ScalarLike, ScalarLike]:
    """Return κ_1, and κ_1 / ‖M*‖_F."""
    if shared.teacher is not None:
        return shared.teacher.strengths[0], shared.teacher.unit_strengths[0]
    strength = 1.0 if shared.spectrum is None else 1 / shared.spectrum.eigenvalues[0]
    return strength, 1.0


def _other_roots(params: RunParams, shared: SharedInputs) -> Roots:
    """Return the part for all directions other than the teacher's first and the spike."""
    if shared.spectrum is None:
        roots = Roots(1.0, params.bulk_size)
    else:
        roots = Roots(shared.spectrum.eigenvalues[2:], shared.spectrum.counts[2:])
    if shared.teacher is None:
        return roots
    strengths, unit_strengths, counts = (x[2:] for x in shared.teacher)
    if shared.spectrum is None:
        roots = Roots(1.0, jnp.where(strengths > 0, counts, counts * params.bulk_size))
    return roots._replace(share=roots.eigenvalue * strengths, unit_strength=unit_strengths)


def _initial_roots(
    params: RunParams, shared: SharedInputs, config: StaticConfig, trace: ScalarLike, ones: Singular
) -> Weights:
    """Return the start along the teacher's first direction, the spike, and all others, which are shaped as `ones`."""
    signal, spike, others = start_roots(params, config, trace, _first_strength(shared)[0])
    if shared.teacher is not None:
        strengths = shared.teacher.strengths[2:]
        others = jnp.where(strengths > 0, start_roots(params, config, trace, strengths)[0], others)
    return signal, spike, others * ones


def _repeat_roots(part: Roots, roots: Singular, d: int) -> Float[Array, " d-2"]:
    """Return W's diagonal from axis 2 to axis d, by repeating each root as often as its multiplicity says."""
    return jnp.atleast_1d(roots)[class_of_each(jnp.atleast_1d(part.multiplicity), d - 2)]


def _mean_roots(part: Roots, squares: Float[Array, " d-2"]) -> Singular:
    """Return the root of each class, from the mean of M's diagonal `squares` over the directions in that class."""
    counts = jnp.atleast_1d(part.multiplicity)
    totals = jax.ops.segment_sum(squares, class_of_each(counts, len(squares)), counts.size)
    return jnp.sqrt(totals / counts).reshape(jnp.shape(part.multiplicity))
