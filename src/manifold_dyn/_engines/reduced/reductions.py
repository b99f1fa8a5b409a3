"""The reductions for the population gradient: small states that follow the full matrix exactly.

A `Reduction` describes its state as a `System`, gives the initial weights, and maps weights to and from the full
matrix. It has no step of its own: `dynamics.py` and `gradient_flow.py` run any algorithm on any reduction.

    ThreeCoordinates, AnySpectrum    W stays diagonal, so its singular values are the state
    Planar, Tilted                   a 2×2 block couples the teacher and the spike, and the rest stays diagonal
    TeacherBlock                     the same with a dense block, which may hold every part of a spread teacher
    Compressed                       a Gaussian start, in which the rows of each class fit into m rows

The table in `_execution/select_reduction.py` names each reduction, and says when it is exact.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..._model.covariance import Geometry, eigenspaces, place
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
from ..._model.start import Layout, compressed_start, gaussian_scale, start_matrix, start_roots
from .matrix2x2 import Matrix2x2
from .system import DenseBlock, Part, PlaneBlock, Roots, Singular, System, Weights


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
    is_drawn: ClassVar[bool] = False  # its weights come from the seed, so that d and m shape them

    @property
    @abstractmethod
    def size(self) -> Size:
        """Return the shape of the state."""

    def random_inputs(self, seed: int, layout: Layout) -> RandomInputs:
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

    def _system_of(self, *parts: Part) -> System:
        return System(parts, self.config.loss)

    def _geometry(self, params: RunParams, shared: SharedInputs) -> Geometry:
        """Return the geometry of the dense block, given a spectrum that counts only the rows of that."""
        return place(params, shared, self.size.rows, max(self.config.rank, 1), loss=self.config.loss)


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
        return jnp.r_[signal, spike, jnp.where(further, signal, _repeat_roots(parts[2], bulk, d - 2))]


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
        return self._system_of(signal, Roots(1 + params.lam, 1.0, is_spike=1.0), Roots(1.0, params.bulk_size))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        return start_roots(params, self.config, params.d + params.lam, system.roots[0].share)


class AnySpectrum(Diagonal):
    """One root for each class, for any spectrum and any strengths. The last part is a vector."""

    @property
    def size(self) -> Size:
        return Size(roots=self.config.roots)

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        spaces = eigenspaces(params, shared)
        strength, unit_strength = _first_strength(params, shared)
        share = 1.0 if shared.teacher is None else spaces.first * strength
        signal = Roots(spaces.first, 1.0, share=share, unit_strength=unit_strength)
        return self._system_of(signal, Roots(spaces.second, 1.0, is_spike=1.0), _other_roots(params, shared))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        return _initial_roots(params, shared, self.config, system.roots[2])


class Planar(Reduction):
    """A 2×2 block on the plane of the teacher and the spike, which a perturbation couples, and roots for the rest.

    `TeacherBlock` could hold the same state, but only four scalars get the fast kernels.
    """

    @property
    def size(self) -> Size:
        return Size(self.config.classes_after(2), has_plane=True)

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        plane = self._plane(params, shared)
        return self._system_of(plane, _other_roots(params, shared)._replace(teacher_mass=plane.teacher_mass))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        signal, spike, roots = _initial_roots(params, shared, self.config, system.roots[0])
        zero = jnp.zeros_like(signal)
        return self._weights(system, Matrix2x2(signal, zero, zero, spike), roots)

    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        return block_diag(self._block(system, weights), jnp.diag(_repeat_roots(system.roots[0], weights[-1], d - 2)))

    def diagonal(self, system: System, weights: Weights, rows: int) -> Float[Array, " rows"]:
        plane = jnp.sum(self._block(system, weights) ** 2, axis=1)
        return jnp.r_[plane, _repeat_roots(system.roots[0], weights[-1], rows - 2) ** 2]

    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        (bulk,) = system.roots
        block = Matrix2x2(*jnp.linalg.qr(w[:2].T, mode="r").T.ravel())
        return self._weights(system, block, _mean_roots(bulk, jnp.sum(w[2:] ** 2, axis=1)))

    def _plane(self, params: RunParams, shared: SharedInputs) -> PlaneBlock:
        spaces = eigenspaces(params, shared)
        strength, unit_strength = _first_strength(params, shared)
        return PlaneBlock(spaces.first, spaces.second, strength, unit_strength=unit_strength)

    def _block(self, system: System, weights: Weights) -> Float[Array, "2 2"]:
        """Return the 2×2 block as one array, in canonical coordinates."""
        part, block = system.each(weights)[0]
        return jnp.stack(part.to_canonical(block)).reshape(2, 2)

    def _weights(self, system: System, canonical: Matrix2x2, bulk: Float[Array, "*classes"]) -> Weights:
        """Return the weights for a 2×2 block in canonical coordinates, and the roots beside it."""
        plane = system.parts[0]
        assert isinstance(plane, PlaneBlock)
        return *plane.from_canonical(canonical), bulk


class Tilted(Planar):
    """The planar reduction for a spike that overlaps the teacher, with or without a perturbation."""

    def _plane(self, params: RunParams, shared: SharedInputs) -> PlaneBlock:
        spaces, tilt = eigenspaces(params, shared), (jnp.sqrt(1 - params.overlap**2), params.overlap)
        return PlaneBlock(spaces.first, spaces.second, 1.0, teacher_mass=spaces.teacher_mass, tilt=tilt)


class TeacherBlock(Reduction):
    """A square block on the head, and one root for each class of the bulk, for any teacher of rank 1.

    It is exact from a Stiefel or given start. If no eigenvalue repeats, a spread teacher may leave no bulk.
    """

    @property
    def size(self) -> Size:
        head = self.config.spread or 2
        return Size(self.config.classes_after(head), rows=head, columns=head)

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        head = self.size.rows
        spaces = eigenspaces(params, shared, head)
        of_head = shared._replace(spectrum=jax.tree.map(lambda x: x[:head], shared.spectrum))
        block = DenseBlock(self._geometry(params, of_head))
        bulk = Roots(spaces.others, spaces.counts, teacher_mass=spaces.teacher_mass)
        return self._system_of(block, bulk) if self.size.roots else self._system_of(block)

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        trace = eigenspaces(params, shared).trace
        block = start_matrix(params, self.config, geometry_of(system), jnp.eye(self.size.rows), trace)
        root = start_roots(params, self.config, trace)[2]
        return block, *(root * jnp.ones_like(bulk.multiplicity) for bulk in system.roots)

    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        block, *roots = weights
        pairs = zip(system.roots, roots, strict=True)
        return block_diag(block, *(jnp.diag(_repeat_roots(bulk, x, d - len(block))) for bulk, x in pairs))

    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        head = self.size.rows
        squares = jnp.sum(w[head:] ** 2, axis=1)
        return jnp.linalg.qr(w[:head].T, mode="r").T, *(_mean_roots(bulk, squares) for bulk in system.roots)


@dataclass(frozen=True)
class Compressed(Reduction):
    """One dense block, for a Gaussian start.

    The rows of W in one class of the bulk never leave their initial column span, so the m rows of their QR factor hold
    them. `_model/start.py` describes this form.
    """

    rows: int
    is_drawn: ClassVar[bool] = True

    @property
    def depth(self) -> int:
        """Return the most rows that the block has for one class of the bulk."""
        return self.config.m

    @property
    def size(self) -> Size:
        return Size(rows=self.rows, columns=self.config.m)

    def random_inputs(self, seed: int, layout: Layout) -> RandomInputs:
        return {"start": compressed_start(seed, layout, self.config.m, self.depth)}

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        spectrum = shared.spectrum and shared.spectrum._replace(counts=self._rows_by_class(shared.spectrum))
        return self._system_of(DenseBlock(self._geometry(params, shared._replace(spectrum=spectrum))))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        assert shared.start is not None
        return (gaussian_scale(params) * shared.start,)

    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        head = self.config.head
        assert shared.span is not None
        return jnp.vstack([weights[0][:head], shared.span @ weights[0][head:]])

    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        head = self.config.head
        assert shared.span is not None
        return (jnp.vstack([w[:head], (w[head:].T @ shared.span).T]),)

    def _rows_by_class(self, spectrum: Spectrum) -> Float[Array, " classes"]:
        is_in_head = jnp.cumsum(spectrum.counts) <= self.config.head
        return jnp.where(is_in_head, spectrum.counts, jnp.minimum(spectrum.counts, self.depth))


def geometry_of(system: System) -> Geometry:
    """Return the geometry of a system whose first part is a dense block."""
    block = system.parts[0]
    assert isinstance(block, DenseBlock)
    return block.geometry


def _first_strength(params: RunParams, shared: SharedInputs) -> tuple[ScalarLike, ScalarLike]:
    """Return κ_1, and κ_1 / ‖M*‖_F."""
    if shared.teacher is not None:
        return shared.teacher.strengths[0], shared.teacher.unit_strengths[0]
    return 1 / eigenspaces(params, shared).first, 1.0


def _other_roots(params: RunParams, shared: SharedInputs) -> Roots:
    """Return the part for all directions other than the teacher's first and the spike."""
    spaces = eigenspaces(params, shared)
    if shared.teacher is None:
        return Roots(spaces.others, spaces.counts)
    strengths, unit_strengths, counts = (x[2:] for x in shared.teacher)
    counts = jnp.where((strengths == 0) & (counts > 0), spaces.counts, counts)  # the spike's bulk has a traced size
    return Roots(spaces.others, counts, share=spaces.others * strengths, unit_strength=unit_strengths)


def _initial_roots(params: RunParams, shared: SharedInputs, config: StaticConfig, part: Roots) -> Weights:
    """Return the start along the teacher's first direction, the spike, and the others, which make up `part`."""
    trace = eigenspaces(params, shared).trace
    signal, spike, others = start_roots(params, config, trace, _first_strength(params, shared)[0])
    if shared.teacher is not None:
        strengths = shared.teacher.strengths[2:]
        others = jnp.where(strengths > 0, start_roots(params, config, trace, strengths)[0], others)
    return signal, spike, others * jnp.ones_like(part.multiplicity)


def _repeat_roots(part: Roots, roots: Singular, directions: int) -> Float[Array, " directions"]:
    """Return W's diagonal along the first directions of a part, where each root occurs by its multiplicity."""
    return jnp.atleast_1d(roots)[class_of_each(jnp.atleast_1d(part.multiplicity), directions)]


def _mean_roots(part: Roots, squares: Float[Array, " directions"]) -> Singular:
    """Return the root of each class, from the mean of M's diagonal `squares` over the directions in that class."""
    counts = jnp.atleast_1d(part.multiplicity)
    totals = jax.ops.segment_sum(squares, class_of_each(counts, len(squares)), counts.size)
    return jnp.sqrt(totals / counts).reshape(jnp.shape(part.multiplicity))
