"""The covariance and the teacher, placed in space."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .cell import Cell, Number, Scalar, Shared
from .frame import CANONICAL, Frame, Matrix
from .teacher import teacher_rows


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
    teacher: Float[Array, "d rank"]  # the columns √κ_j w_j, which Q^½ leaves orthogonal
    frame: Frame
    leans: Number = 1.0  # κ_j / ‖M*‖_F

    @property
    def rank(self) -> int:
        return self.teacher.shape[1]


def place(cell: Cell, shared: Shared, d: int, rank: int = 1, frame: Frame = CANONICAL) -> Geometry:
    axes = frame.from_canonical(jnp.eye(d, rank + 1))
    covariance: Spiked | Diagonalised
    if shared.spectrum is None:
        v = cell.overlap * axes[:, 0] + jnp.sqrt(1 - cell.overlap**2) * axes[:, 1]
        covariance, teacher = Spiked(cell.lam, v), axes[:, :1]
    else:
        eigenvalues, counts = shared.spectrum
        if len(eigenvalues) < d:
            eigenvalues = jnp.repeat(eigenvalues, counts.astype(int), total_repeat_length=d)
        covariance, teacher = Diagonalised(eigenvalues, frame), axes[:, :1] / jnp.sqrt(eigenvalues[0])
    if shared.teacher is None:
        return Geometry(covariance, teacher, frame)
    strengths, leans, _ = shared.teacher.by_direction(rank)
    return Geometry(covariance, teacher_rows(axes.T, rank).T * jnp.sqrt(strengths), frame, leans)
