"""The input covariance Q and the teacher.

The first half is traced: `place` builds the `Geometry` that the loss and the gradient are computed from. The second
half runs on the host, once for a batch: `classes_of` groups a list of eigenvalues into the classes that `parameters.py`
describes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import BadValue
from .parameters import CANONICAL, Frame, Matrix, RunParams, Scalar, ScalarLike, SharedInputs, teacher_rows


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

    @property
    def rank(self) -> int:
        return self.teacher.shape[1]


def place(params: RunParams, shared: SharedInputs, d: int, rank: int = 1, frame: Frame = CANONICAL) -> Geometry:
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
    if shared.teacher is None:
        return Geometry(covariance, teacher, frame)
    strengths, unit_strengths, _ = shared.teacher.by_direction(rank)
    return Geometry(covariance, teacher_rows(axes.T, rank).T * jnp.sqrt(strengths), frame, unit_strengths)


Eigenvalues = tuple[Float[np.ndarray, " distinct"], Float[np.ndarray, " distinct"]]  # values, multiplicities


def power_law(d: int, exponent: float) -> Eigenvalues:
    """Return `d` eigenvalues that are proportional to i^−exponent, and add up to `d`."""
    decay = np.arange(1.0, d + 1) ** -exponent
    return decay * (decay.size / decay.sum()), np.ones_like(decay)


class Classes(NamedTuple):
    """The classes of directions that share an eigenvalue and a strength in the teacher, in canonical order."""

    eigenvalues: Float[np.ndarray, " classes"]
    counts: Float[np.ndarray, " classes"]
    strengths: Float[np.ndarray, " classes"]


def classes_of(eigenvalues: Eigenvalues, teacher: int | None, rank: int = 1, exponent: float = 0) -> Classes:
    """Place a teacher among the eigenvectors of Q, and group all directions into classes.

    The teacher's first direction and the top eigenvector outside the teacher each get a class of their own. The
    teacher's further directions follow, and then the bulk. The strengths are scaled to Tr(QM*) = 1.

    Args:
        eigenvalues: the eigenvalues of Q in any order, and their multiplicities.
        teacher: the index of the teacher's first direction, counted from the largest eigenvalue, or from the smallest
            if negative. None takes the smallest positive eigenvalue.
        rank: the number of the teacher's directions. They go from the first towards larger eigenvalues.
        exponent: the strength of direction j is proportional to j^−exponent.
    """
    order = np.argsort(-eigenvalues[0], kind="stable")
    values, counts = eigenvalues[0][order], eigenvalues[1][order]
    taken = _taken_by_teacher(values, counts, teacher, rank)

    # Each of the teacher's classes has an index into `values`, and a size.
    taught = np.flatnonzero(taken)[::-1]
    if exponent:
        taught = np.repeat(taught, taken[taught].astype(int))
        sizes = np.ones(rank)
    else:
        further = taken[taught]
        further[0] -= 1
        taught = np.r_[taught[0], taught[further > 0]]
        sizes = np.r_[1.0, further[further > 0]]
    strengths = np.arange(1.0, len(taught) + 1) ** -exponent
    strengths /= (sizes * strengths) @ values[taught]

    remaining = counts - taken
    top = np.flatnonzero(remaining)[0]
    remaining[top] -= 1
    in_bulk = remaining > 0
    return Classes(
        np.concatenate([values[[taught[0], top]], values[taught[1:]], values[in_bulk]]),
        np.concatenate([np.ones(2), sizes[1:], remaining[in_bulk]]),
        np.concatenate([[strengths[0], 0.0], strengths[1:], np.zeros(in_bulk.sum())]),
    )


def _taken_by_teacher(
    values: Float[np.ndarray, " distinct"], counts: Float[np.ndarray, " distinct"], teacher: int | None, rank: int
) -> Float[np.ndarray, " distinct"]:
    """Return how many directions the teacher takes from each eigenspace. The eigenvalues are in descending order."""
    ends = np.cumsum(counts)
    positive = counts[values > 0].sum()
    stop = positive if teacher is None else teacher % ends[-1] + 1
    if stop > positive:
        raise BadValue(f"teacher={teacher} picks a zero eigenvalue; the data must vary along the teacher")
    if stop < rank:
        where = "have variance" if teacher is None else f"lie from teacher={teacher} upwards"
        raise BadValue(f"rank={rank} has no room: only {stop:.0f} eigenvectors {where}")
    return np.diff(ends.clip(stop - rank, stop), prepend=stop - rank)


def beside_a_spike(rank: int) -> Eigenvalues:
    """Return eigenvalues that stand in for the spiked covariance in `classes_of`.

    Since d and λ are traced, the bulk has one direction here, and the top eigenvalue is arbitrary.
    """
    return np.array([2.0, 1.0]), np.array([1.0, rank + 1])
