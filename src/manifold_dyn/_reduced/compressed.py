"""A Gaussian start under the spiked covariance: the bulk rows keep their column span, so m rows hold them."""

from typing import Any

import jax.numpy as jnp

from .._model.cell import Cell, Shared
from .._model.draws import gaussian_factor
from .._model.geometry import Matrix, place
from .._model.start import gaussian_scale
from .reduction import Reduction, Size
from .system import Block, System, Weights


class Compressed(Reduction):
    name = "compressed-rows"

    @property
    def size(self) -> Size:
        return Size(rows=self.form.head + self.form.m, columns=self.form.m)

    def random_inputs(self, seed: int, d: int) -> dict[str, Any]:
        return {"start": gaussian_factor(seed, d, self.form)}

    def system(self, cell: Cell, shared: Shared) -> System:
        return System((Block(place(cell, shared, self.size.rows, self.form.rank)),))

    def start(self, cell: Cell, shared: Shared, system: System) -> Weights:
        return (gaussian_scale(cell) * shared.start,)

    def lift(self, shared: Shared, system: System, weights: Weights, d: int) -> Matrix:
        head = self.form.head
        return jnp.vstack([weights[0][:head], shared.span @ weights[0][head : head + self.form.m]])

    def project(self, shared: Shared, system: System, w: Matrix) -> Weights:
        head = self.form.head
        return (jnp.vstack([w[:head], (w[head:].T @ shared.span).T]),)
