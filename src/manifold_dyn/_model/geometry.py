"""The covariance and the teacher, placed in space."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .cell import Cell, Scalar, Spectrum
from .frame import CANONICAL, Frame, Matrix


class Spiked(NamedTuple):
    """Q = I + lam v vᵀ."""

    lam: Scalar
    v: Float[Array, " d"]

    def times(self, x: Matrix) -> Matrix:
        return x + jnp.outer(self.lam * self.v, self.v @ x)

    def root(self) -> "Spiked":
        return Spiked(self.lam / (1 + jnp.sqrt(1 + self.lam)), self.v)

    def trace(self) -> Scalar:
        return self.v.size + self.lam


class Diagonalised(NamedTuple):
    """Q = U diag(eigenvalues) Uᵀ, with U the frame."""

    eigenvalues: Float[Array, " d"]
    frame: Frame

    def times(self, x: Matrix) -> Matrix:
        return self.frame.from_canonical(self.eigenvalues[:, None] * self.frame.to_canonical(x))

    def root(self) -> "Diagonalised":
        return Diagonalised(jnp.sqrt(self.eigenvalues), self.frame)

    def trace(self) -> Scalar:
        return self.eigenvalues.sum()


class Geometry(NamedTuple):
    covariance: Spiked | Diagonalised
    teacher: Float[Array, "d 1"]
    frame: Frame


def place(cell: Cell, spectrum: Spectrum | None, d: int, frame: Frame = CANONICAL) -> Geometry:
    axes = frame.from_canonical(jnp.eye(d, 2))
    if spectrum is None:
        v = cell.overlap * axes[:, 0] + jnp.sqrt(1 - cell.overlap**2) * axes[:, 1]
        return Geometry(Spiked(cell.lam, v), axes[:, :1], frame)
    eigenvalues = spectrum.eigenvalues
    if len(eigenvalues) < d:
        eigenvalues = jnp.repeat(eigenvalues, spectrum.counts.astype(int), total_repeat_length=d)
    return Geometry(Diagonalised(eigenvalues, frame), axes[:, :1] / jnp.sqrt(eigenvalues[0]), frame)
