"""A spike that overlaps the teacher: a 2×2 block on their plane, and one bulk root."""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from .._model.cell import Cell, Shared
from .._model.geometry import Matrix, place
from .._model.start import start_roots
from .reduction import Reduction, Size
from .system import Block, Roots, System, Weights


class Tilted(Reduction):
    name = "tilted-spike"

    @property
    def size(self) -> Size:
        return Size(roots=1, rows=2, columns=2)

    def system(self, cell: Cell, shared: Shared) -> System:
        plane = Block(place(cell, None, 2))
        return System((plane, Roots(1.0, cell.d - 2, teacher_mass=plane.mass(plane.geometry.teacher))))

    def start(self, cell: Cell, shared: Shared, system: System) -> Weights:
        signal, spike, bulk = start_roots(cell, self.form, cell.d + cell.lam)
        return jnp.diag(jnp.stack([signal, spike])), bulk

    def lift(self, shared: Shared, system: System, weights: Weights, d: int) -> Matrix:
        return block_diag(weights[0], weights[1] * jnp.eye(d - 2))

    def project(self, shared: Shared, system: System, w: Matrix) -> Weights:
        return jnp.linalg.qr(w[:2].T, mode="r").T, jnp.sqrt(jnp.sum(w[2:] ** 2) / (len(w) - 2))
