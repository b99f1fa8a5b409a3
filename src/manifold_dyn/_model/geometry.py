"""The covariance and the teacher, placed in space.

In *canonical* coordinates axis 0 is the teacher's direction and axis 1 the one that b is measured
along. A frame turns these into the coordinates that an optimizer sees.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .cell import Cell, Scalar, Spectrum, random_key

Matrix = Float[Array, "d m"]


def haar(key: PRNGKeyArray, rows: int, columns: int) -> Float[Array, "rows columns"]:
    """Uniformly random orthonormal columns."""
    orthonormal, triangle = jnp.linalg.qr(jax.random.normal(key, (rows, columns)))
    return orthonormal * jnp.where(jnp.diagonal(triangle) < 0, -1, 1)


class Frame(NamedTuple):
    """An orthogonal map out of canonical coordinates: dense, a product of reflections, or the identity."""

    rotation: Float[Array, "d d"] | None = None
    mirrors: tuple[Float[Array, " d"], ...] = ()

    def from_canonical(self, x: Matrix) -> Matrix:
        for normal in reversed(self.mirrors):
            x = _reflect(normal, x)
        return x if self.rotation is None else self.rotation @ x

    def to_canonical(self, x: Matrix) -> Matrix:
        for normal in self.mirrors:
            x = _reflect(normal, x)
        return x if self.rotation is None else self.rotation.T @ x


def _reflect(normal: Float[Array, " d"], x: Matrix) -> Matrix:
    return x - 2 * jnp.outer(normal, normal @ x)


def _random_mirror(key: PRNGKeyArray, d: int, axis: int) -> Float[Array, " d"]:
    """The reflection that sends `axis` in a uniformly random direction and keeps the axes before it."""
    direction = jnp.where(jnp.arange(d) >= axis, jax.random.normal(key, (d,)), 0)
    normal = direction / jnp.linalg.norm(direction) - (jnp.arange(d) == axis)
    return normal / jnp.maximum(jnp.linalg.norm(normal), jnp.finfo(normal.dtype).tiny)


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


def place(cell: Cell, spectrum: Spectrum | None, d: int, *, rotated: bool) -> Geometry:
    """The problem in d dimensions, in canonical coordinates or with its directions drawn from the seed."""
    axes = jnp.eye(d, 2)
    key = random_key(cell.seed, "frame")
    if spectrum is None:
        # Only w* and v matter, so two reflections randomise the problem at a cost linear in d.
        mirrors = tuple(_random_mirror(jax.random.fold_in(key, axis), d, axis) for axis in (0, 1) if rotated)
        frame = Frame(mirrors=mirrors)
        axes = frame.from_canonical(axes)
        v = cell.overlap * axes[:, 0] + jnp.sqrt(1 - cell.overlap**2) * axes[:, 1]
        return Geometry(Spiked(cell.lam, v), axes[:, :1], frame)
    frame = Frame(rotation=haar(key, d, d) if rotated else None)
    eigenvalues = jnp.repeat(spectrum.eigenvalues, spectrum.counts.astype(int), total_repeat_length=d)
    teacher = frame.from_canonical(axes[:, :1]) / jnp.sqrt(eigenvalues[0])
    return Geometry(Diagonalised(eigenvalues, frame), teacher, frame)
