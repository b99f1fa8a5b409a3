"""A 2×2 block on the plane of w* and the direction that b measures, beside the roots of the bulk."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._model.cell import Cell, Shared, Spectrum
from .._model.geometry import Matrix, place
from .diagonal import bulk_diagonal, bulk_roots, first_roots, first_strength, leading_eigenvalues, other_roots
from .plane import Plane, Quad
from .reduction import Reduction, Size
from .system import Block, Roots, System, Weights


@dataclass(frozen=True)
class Planar(Reduction):
    """Under a perturbation, which ties the two directions together."""

    name = "perturbed-plane"
    dense: bool  # the block is one array, for a solver or a rule that needs one, and not four scalars

    @property
    def size(self) -> Size:
        roots = self.form.roots - 2 if self.form.roots else 1
        return Size(roots, rows=2, columns=2) if self.dense else Size(roots, has_plane=True)

    def system(self, cell: Cell, shared: Shared) -> System:
        plane = self._plane(cell, shared)
        bulk = other_roots(cell, shared)._replace(teacher_mass=plane.teacher_mass)
        if not self.dense:
            return System((plane, bulk))
        leading = shared.spectrum and Spectrum(*(x[:2] for x in shared.spectrum))
        return System((Block(place(cell, Shared(leading), 2)), bulk))

    def start(self, cell: Cell, shared: Shared, system: System) -> Weights:
        spectrum, bulk = shared.spectrum, system.parts[1]
        assert isinstance(bulk, Roots)
        trace = cell.d + cell.lam if spectrum is None else spectrum.eigenvalues @ spectrum.counts
        signal, spike, roots = first_roots(cell, shared, self, trace, jnp.ones_like(bulk.multiplicity))
        zero = jnp.zeros_like(signal)
        return self._weights(system, Quad(signal, zero, zero, spike), roots)

    def lift(self, shared: Shared, system: System, weights: Weights, d: int) -> Matrix:
        return block_diag(self._block(system, weights), jnp.diag(_others(system, weights, d)))

    def diagonal(self, system: System, weights: Weights, rows: int) -> Float[Array, " rows"]:
        plane = jnp.sum(self._block(system, weights) ** 2, axis=1)
        return jnp.r_[plane, _others(system, weights, rows) ** 2]

    def project(self, shared: Shared, system: System, w: Matrix) -> Weights:
        bulk = system.parts[1]
        assert isinstance(bulk, Roots)
        block = Quad(*jnp.linalg.qr(w[:2].T, mode="r").T.ravel())
        return self._weights(system, block, bulk_roots(bulk, jnp.sum(w[2:] ** 2, axis=1)))

    def _plane(self, cell: Cell, shared: Shared) -> Plane:
        strength, lean = first_strength(shared)
        return Plane(*leading_eigenvalues(cell, shared), strength, lean=lean)

    def _block(self, system: System, weights: Weights) -> Float[Array, "2 2"]:
        """In canonical coordinates."""
        part, block = system.each(weights)[0]
        return block if self.dense else jnp.stack(part.to_canonical(block)).reshape(2, 2)

    def _weights(self, system: System, canonical: Quad, bulk: Float[Array, "*classes"]) -> Weights:
        part = system.parts[0]
        block = part.from_canonical(canonical) if isinstance(part, Plane) else (jnp.stack(canonical).reshape(2, 2),)
        return *block, bulk


def _others(system: System, weights: Weights, d: int) -> Float[Array, " d-2"]:
    bulk, roots = system.each(weights)[1]
    return bulk_diagonal(bulk, roots, d)


class PlanarSpectrum(Planar):
    name = "perturbed-spectrum"


class PlanarStrengths(Planar):
    name = "perturbed-strengths"


class Tilted(Planar):
    """Under a spike that overlaps the teacher, perturbed or not."""

    name = "tilted-spike"

    def _plane(self, cell: Cell, shared: Shared) -> Plane:
        tilt = jnp.sqrt(1 - cell.overlap**2), cell.overlap
        return Plane(1.0, 1 + cell.lam, 1.0, 1 + cell.lam * cell.overlap**2, tilt)
