"""The loss and its gradient on the full matrix, for the population and for a minibatch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .cell import GENERATOR, Number, Scalar
from .geometry import Geometry, Matrix


def mass(geometry: Geometry, w: Matrix) -> Scalar:
    """Tr(W Wᵀ Q)."""
    return jnp.sum(w * geometry.covariance.times(w))


def misfit(geometry: Geometry, w: Matrix) -> Scalar:
    """Tr((QE)²), as a sum of squares: the expanded form loses a small loss to cancellation."""
    root = geometry.covariance.root()
    student, teacher = root.times(w), root.times(geometry.teacher)
    energy = jnp.sum(teacher**2, axis=0)
    directions = teacher / jnp.sqrt(energy)
    along = directions.T @ student
    across = student - directions @ along
    within = jnp.sum((along @ along.T - jnp.diag(energy)) ** 2)
    return within + 2 * jnp.sum((across @ along.T) ** 2) + gram_norm2(across)


def projected(columns: Float[Array, "d rank"], x: Matrix) -> Matrix:
    """T TᵀX. One column takes no product of matrices."""
    return jnp.outer(columns[:, 0], columns[:, 0] @ x) if columns.shape[1] == 1 else columns @ (columns.T @ x)


def gram_norm2(x: Matrix) -> Scalar:
    """‖X Xᵀ‖²_F, through the smaller of the two Gram matrices."""
    return jnp.sum((x.T @ x if x.shape[0] >= x.shape[1] else x @ x.T) ** 2)


def population_loss(squared_misfit: Scalar, excess_mass: Scalar, noise: Number) -> Scalar:
    """2 Tr((QE)²) + Tr(QE)² + σ²."""
    return 2 * squared_misfit + excess_mass**2 + noise**2


def population_gradient(geometry: Geometry, w: Matrix) -> Matrix:
    """(8 QEQ + 4 Tr(QE) Q) W, without forming Q or E."""
    qw = geometry.covariance.times(w)
    q_teacher = geometry.covariance.times(geometry.teacher)
    excess = jnp.sum(w * qw) - geometry.teacher.ravel() @ q_teacher.ravel()
    cubic = qw @ (w.T @ qw) if w.shape[0] > w.shape[1] else (qw @ w.T) @ qw
    return 8 * (cubic - projected(q_teacher, w)) + 4 * excess * qw


class Minibatch(NamedTuple):
    """Standard normals, so that cells with different covariances can share one draw."""

    whitened: Float[Array, "d n"]  # samples last: both products of the gradient then need no transpose
    label_noise: Float[Array, " n"]
    key: UInt32[Array, " 2"]  # draws it again, for an optimizer that evaluates the loss itself


def draw_minibatch(key: PRNGKeyArray, n: int, d: int) -> Minibatch:
    input_key, label_key = jax.random.split(key)
    return Minibatch(jax.random.normal(input_key, (d, n)), jax.random.normal(label_key, (n,)), jax.random.key_data(key))


def redraw_minibatch(key: UInt32[Array, " 2"], n: int, d: int) -> Minibatch:
    return draw_minibatch(jax.random.wrap_key_data(key, impl=GENERATOR), n, d)


def sampled_loss_and_gradient(
    geometry: Geometry, w: Matrix, minibatch: Minibatch, noise: Number
) -> tuple[Scalar, Matrix]:
    """The mean of (f − y)² over inputs x = Q^½ z, and its gradient."""
    root, z = geometry.covariance.root(), minibatch.whitened
    projections = root.times(jnp.hstack([w, geometry.teacher])).T @ z
    residual = residuals(projections, geometry.rank, minibatch.label_noise, noise)
    whitened = ((projections[: w.shape[1]] * residual) @ z.T).T
    return jnp.mean(residual**2), root.times(whitened) * (4 / residual.size)


def residuals(
    projections: Float[Array, "m+rank n"], rank: int, label_noise: Float[Array, " n"], noise: Number
) -> Float[Array, " n"]:
    """f − y, from each input's projections on the columns of W and, last, on the teacher's."""
    signs = jnp.ones(len(projections)).at[-rank:].set(-1)
    return jnp.sum(signs[:, None] * projections**2, axis=0) - noise * label_noise
