"""M* and M₀ commute with Q: one root for each distinct pair of an eigenvalue and a strength in the teacher."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.cell import Cell, Number, Scalar, Shared
from .._model.geometry import Matrix
from .._model.start import start_roots
from .._model.teacher import class_of_each
from .reduction import Reduction, Size
from .system import Roots, Singular, System, Weights


class OnRoots(Reduction):
    """The teacher's first direction, the spike, and all others. A root of the first may stand for further ones."""

    def lift(self, shared: Shared, system: System, weights: Weights, d: int) -> Matrix:
        return jnp.diag(self._each(system, weights, d))

    def diagonal(self, system: System, weights: Weights, rows: int) -> Float[Array, " rows"]:
        return self._each(system, weights, rows) ** 2

    def project(self, shared: Shared, system: System, w: Matrix) -> Weights:
        squares, (signal, _, bulk) = jnp.sum(w**2, axis=1), _roots(system)
        further = jnp.arange(2, len(w)) <= signal.multiplicity
        taught = (squares[0] + jnp.where(further, squares[2:], 0).sum()) / signal.multiplicity
        return jnp.sqrt(taught), jnp.sqrt(squares[1]), bulk_roots(bulk, jnp.where(further, 0, squares[2:]))

    def _each(self, system: System, weights: Weights, d: int) -> Float[Array, " d"]:
        (signal, spike, bulk), parts = weights, _roots(system)
        further = jnp.arange(2, d) <= parts[0].multiplicity
        return jnp.r_[signal, spike, jnp.where(further, signal, bulk_diagonal(parts[2], bulk, d))]


class ThreeCoordinates(OnRoots):
    """Under the spiked covariance, with a teacher whose strengths are equal."""

    name = "three-coordinates"

    @property
    def size(self) -> Size:
        return Size(roots=3)

    def system(self, cell: Cell, shared: Shared) -> System:
        rank = 1.0 if cell.rank is None else cell.rank
        signal = Roots(1.0, rank, share=1 / rank, lean=1.0 if cell.rank is None else 1 / jnp.sqrt(rank))
        return System((signal, Roots(1 + cell.lam, 1.0, is_spike=1.0), Roots(1.0, cell.bulk_size)))

    def start(self, cell: Cell, shared: Shared, system: System) -> Weights:
        return start_roots(cell, self.form, cell.d + cell.lam, _roots(system)[0].share)


class AnySpectrum(OnRoots):
    """The same three parts, of which the last is now a vector."""

    name = "spectrum"

    @property
    def size(self) -> Size:
        return Size(roots=self.form.roots)

    def system(self, cell: Cell, shared: Shared) -> System:
        (first, top), (strength, lean) = leading_eigenvalues(cell, shared), first_strength(shared)
        signal = Roots(first, 1.0, share=1.0 if shared.teacher is None else first * strength, lean=lean)
        return System((signal, Roots(top, 1.0, is_spike=1.0), other_roots(cell, shared)))

    def start(self, cell: Cell, shared: Shared, system: System) -> Weights:
        ones = (jnp.ones(()), jnp.ones(()), jnp.ones_like(_roots(system)[2].multiplicity))
        trace = cell.d + cell.lam if shared.spectrum is None else system.mass(ones)
        return first_roots(cell, shared, self, trace, ones[2])


class Strengths(AnySpectrum):
    """Under the spiked covariance, with a teacher whose strengths differ."""

    name = "strengths"


def leading_eigenvalues(cell: Cell, shared: Shared) -> tuple[Number, Number]:
    """Along the teacher's first direction, and along the one that b measures."""
    if shared.spectrum is None:
        return 1.0, 1 + cell.lam
    return shared.spectrum.eigenvalues[0], shared.spectrum.eigenvalues[1]


def first_strength(shared: Shared) -> tuple[Number, Number]:
    """κ_1, and κ_1 / ‖M*‖_F."""
    if shared.teacher is not None:
        return shared.teacher.strengths[0], shared.teacher.leans[0]
    return 1.0 if shared.spectrum is None else 1 / shared.spectrum.eigenvalues[0], 1.0


def other_roots(cell: Cell, shared: Shared) -> Roots:
    """Of all directions but those two."""
    roots = Roots(1.0, cell.bulk_size) if shared.spectrum is None else Roots(*(x[2:] for x in shared.spectrum))
    if shared.teacher is None:
        return roots
    strengths, leans, counts = (x[2:] for x in shared.teacher)
    if shared.spectrum is None:
        roots = Roots(1.0, jnp.where(strengths > 0, counts, counts * cell.bulk_size))
    return roots._replace(share=roots.eigenvalue * strengths, lean=leans)


def first_roots(cell: Cell, shared: Shared, reduction: Reduction, trace: Scalar, ones: Singular) -> Weights:
    """The start along the teacher's first direction, the spike, and all others."""
    signal, spike, bulk = start_roots(cell, reduction.form, trace, first_strength(shared)[0])
    if shared.teacher is not None:
        strengths = shared.teacher.strengths[2:]
        bulk = jnp.where(strengths > 0, start_roots(cell, reduction.form, trace, strengths)[0], bulk)
    return signal, spike, bulk * ones


def _roots(system: System) -> list[Roots]:
    return [part for part in system.parts if isinstance(part, Roots)]


def bulk_diagonal(bulk: Roots, roots: Singular, d: int) -> Float[Array, " d-2"]:
    return jnp.atleast_1d(roots)[class_of_each(jnp.atleast_1d(bulk.multiplicity), d - 2)]


def bulk_roots(bulk: Roots, squares: Float[Array, " d-2"]) -> Singular:
    """From the mean of M's diagonal over the directions of each."""
    counts = jnp.atleast_1d(bulk.multiplicity)
    totals = jax.ops.segment_sum(squares, class_of_each(counts, len(squares)), counts.size)
    return jnp.sqrt(totals / counts).reshape(jnp.shape(bulk.multiplicity))
