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
        return Size(rows=self.form.m + 2, columns=self.form.m)

    def random_inputs(self, seed: int, d: int) -> dict[str, Any]:
        return {"start": gaussian_factor(seed, d, self.form.m)}

    def system(self, cell: Cell, shared: Shared) -> System:
        return System((Block(place(cell, None, self.form.m + 2)),))

    def start(self, cell: Cell, shared: Shared, system: System) -> Weights:
        return (gaussian_scale(cell) * shared.start,)

    def lift(self, shared: Shared, system: System, weights: Weights, d: int) -> Matrix:
        return jnp.vstack([weights[0][:2], shared.span @ weights[0][2:]])

    def project(self, shared: Shared, system: System, w: Matrix) -> Weights:
        return (jnp.vstack([w[:2], (w[2:].T @ shared.span).T]),)
