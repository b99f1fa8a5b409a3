"""The input covariance Q and the teacher, as traced values. `eigenspaces.py` works out their description on the host.

`place` builds the `Geometry` that the loss and the gradient of a dense matrix are computed from. `eigenspaces` gives
the reductions to roots one view of every covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .parameters import CANONICAL, Frame, LossKind, Matrix, RunParams, Scalar, ScalarLike, SharedInputs, teacher_rows


class SpikedCovariance(NamedTuple):
    """The covariance Q = I + λvvᵀ, with a unit vector v."""

    lam: ScalarLike
    v: Float[Array, " d"]

    def times(self, x: Matrix) -> Matrix:
        """Return QX."""
        return x + jnp.outer(self.lam * self.v, self.v @ x)

    def root(self) -> "SpikedCovariance":
        """Return Q^½."""
        return SpikedCovariance(self.lam / (1 + jnp.sqrt(1 + self.lam)), self.v)

    def trace(self) -> ScalarLike:
        return self.v.size + self.lam


class EigenCovariance(NamedTuple):
    """The covariance Q = U diag(eigenvalues) Uᵀ, where U is the frame."""

    eigenvalues: Float[Array, " d"]
    frame: Frame

    def times(self, x: Matrix) -> Matrix:
        """Return QX."""
        return self.frame.from_canonical(self.eigenvalues[:, None] * self.frame.to_canonical(x))

    def root(self) -> "EigenCovariance":
        """Return Q^½."""
        return EigenCovariance(jnp.sqrt(self.eigenvalues), self.frame)

    def trace(self) -> Scalar:
        return self.eigenvalues.sum()


class Geometry(NamedTuple):
    """The covariance and the teacher, in the coordinates of a frame."""

    covariance: SpikedCovariance | EigenCovariance
    teacher: Float[Array, "d rank"]  # the columns √κ_j w_j, which Q^½ leaves orthogonal
    frame: Frame
    unit_strengths: ScalarLike = 1.0  # κ_j / ‖M*‖_F
    spread_plane: Float[Array, "d 2"] | None = None  # the `plane` of a spread teacher
    loss: LossKind = LossKind.PLAIN

    @property
    def rank(self) -> int:
        return self.teacher.shape[1]

    @property
    def plane(self) -> Float[Array, "d 2"]:
        """Return the unit vectors along w* and along the direction that b measures, in canonical coordinates."""
        return jnp.eye(len(self.teacher), 2) if self.spread_plane is None else self.spread_plane


def place(
    params: RunParams,
    shared: SharedInputs,
    d: int,
    rank: int = 1,
    frame: Frame = CANONICAL,
    loss: LossKind = LossKind.PLAIN,
) -> Geometry:
    """Return the geometry of a run in `d` dimensions. A reduction passes fewer than the run has."""
    axes = frame.from_canonical(jnp.eye(d, rank + 1))
    covariance: SpikedCovariance | EigenCovariance
    if shared.spectrum is None:
        v = params.overlap * axes[:, 0] + jnp.sqrt(1 - params.overlap**2) * axes[:, 1]
        covariance = SpikedCovariance(params.lam, v)
        teacher = axes[:, :1]
    else:
        eigenvalues, counts = shared.spectrum
        if len(eigenvalues) < d:
            eigenvalues = jnp.repeat(eigenvalues, counts.astype(int), total_repeat_length=d)
        covariance = EigenCovariance(eigenvalues, frame)
        teacher = axes[:, :1] / jnp.sqrt(eigenvalues[0])
    if shared.spread is not None:
        plane = jnp.pad(shared.spread.plane, ((0, d - len(shared.spread.plane)), (0, 0)))
        teacher = frame.from_canonical(shared.spread.length * plane[:, :1])
        return Geometry(covariance, teacher, frame, spread_plane=plane, loss=loss)
    if shared.teacher is None:
        return Geometry(covariance, teacher, frame, loss=loss)
    strengths, unit_strengths, _ = shared.teacher.by_direction(rank)
    return Geometry(covariance, teacher_rows(axes.T, rank).T * jnp.sqrt(strengths), frame, unit_strengths, loss=loss)


class Eigenspaces(NamedTuple):
    """The eigenvalues of Q in canonical order. They are scalars under the spike, which the fastest kernels need."""

    first: ScalarLike  # the eigenvalue along axis 0
    second: ScalarLike  # and along axis 1
    others: ScalarLike  # those of the classes after the head
    counts: ScalarLike  # and their multiplicities
    trace: ScalarLike
    teacher_mass: ScalarLike = 1.0  # Tr(QM*)


def eigenspaces(params: RunParams, shared: SharedInputs, head: int = 2) -> Eigenspaces:
    """Return the eigenspaces of any covariance, of which the first `head` classes have one direction each."""
    if shared.spectrum is None:
        teacher_mass = 1 + params.lam * params.overlap**2
        return Eigenspaces(1.0, 1 + params.lam, 1.0, params.bulk_size, params.d + params.lam, teacher_mass)
    values, counts = shared.spectrum
    trace = values[0] + values[1] + jnp.sum(counts[2:] * values[2:])
    return Eigenspaces(values[0], values[1], values[head:], counts[head:], trace)
