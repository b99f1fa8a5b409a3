"""A Gaussian start under the spiked covariance: the bulk rows keep their column span, so m rows hold them."""

import jax.numpy as jnp

from .._model.cell import Cell, Shared
from .._model.geometry import Matrix, place
from .._model.start import bulk_span, gaussian_factor
from .reduction import Reduction, Size
from .system import Block, System, Weights


class Compressed(Reduction):
    name = "compressed-rows"

    @property
    def size(self) -> Size:
        return Size(rows=self.form.m + 2, columns=self.form.m)

    def system(self, cell: Cell, shared: Shared) -> System:
        return System((Block(place(cell, None, self.form.m + 2, rotated=False)),))

    def start(self, cell: Cell, system: System) -> Weights:
        return (gaussian_factor(cell, self.form.m),)

    def lift(self, cell: Cell, system: System, weights: Weights, d: int) -> Matrix:
        return jnp.vstack([weights[0][:2], bulk_span(cell, d, self.form.m) @ weights[0][2:]])

    def project(self, cell: Cell, system: System, w: Matrix) -> Weights:
        return (jnp.vstack([w[:2], bulk_span(cell, len(w), self.form.m).T @ w[2:]]),)
