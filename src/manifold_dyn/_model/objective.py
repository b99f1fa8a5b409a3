"""The loss and its gradient on the full matrix, and the observables that a result reports.

The ambient engine trains with these gradients. The reduced engine has its own, so that each checks the other. Both
compute the `Moments` of their state, from which `observables` derives all that is reported.

`Observables` is a public tuple, and every stored result has just these six, so it cannot grow. A further one is
recorded on request; see "Where a change goes" in ARCHITECTURE.md.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .covariance import Geometry
from .parameters import GENERATOR, LossKind, Matrix, RunParams, Scalar, ScalarLike, TrainingSet, teacher_rows


def mass(geometry: Geometry, w: Matrix) -> Scalar:
    """Return the mass, Tr(WWᵀQ)."""
    return jnp.sum(w * geometry.covariance.times(w))


def misfit(geometry: Geometry, w: Matrix) -> Scalar:
    """Return Tr((QE)²), as a sum of squares: the expanded form would lose a small loss to cancellation."""
    root = geometry.covariance.root()
    student, teacher = root.times(w), root.times(geometry.teacher)
    energy = jnp.sum(teacher**2, axis=0)
    directions = teacher / jnp.sqrt(energy)
    along = directions.T @ student
    across = student - directions @ along
    within = jnp.sum((along @ along.T - jnp.diag(energy)) ** 2)
    return within + 2 * jnp.sum((across @ along.T) ** 2) + _gram_norm2(across)


def _projected(columns: Float[Array, "d rank"], x: Matrix) -> Matrix:
    """Return TTᵀX for the columns T. A single column needs no matrix product."""
    return jnp.outer(columns[:, 0], columns[:, 0] @ x) if columns.shape[1] == 1 else columns @ (columns.T @ x)


def _gram_norm2(x: Matrix) -> Scalar:
    """Return ‖XXᵀ‖²_F, through the smaller of the two Gram matrices."""
    return jnp.sum((x.T @ x if x.shape[0] >= x.shape[1] else x @ x.T) ** 2)


def population_gradient(geometry: Geometry, w: Matrix) -> Matrix:
    """Return the gradient of the population loss, (8 QEQ + 4 Tr(QE) Q) W, without forming Q or E.

    The centred loss has only the first term.
    """
    qw = geometry.covariance.times(w)
    q_teacher = geometry.covariance.times(geometry.teacher)
    excess = jnp.sum(w * qw) - geometry.teacher.ravel() @ q_teacher.ravel()
    cubic = qw @ (w.T @ qw) if w.shape[0] > w.shape[1] else (qw @ w.T) @ qw
    first_term = 8 * (cubic - _projected(q_teacher, w))
    return first_term if geometry.loss is LossKind.CENTRED else first_term + 4 * excess * qw


class Minibatch(NamedTuple):
    """The standard normals behind a minibatch. Runs with different covariances can share one draw."""

    whitened: Float[Array, "d n"]  # samples last: both products of the gradient then need no transpose
    label_noise: Float[Array, " n"]
    key: UInt32[Array, " 2"]  # draws the minibatch again, for an optimizer that evaluates the loss itself


def draw_minibatch(key: PRNGKeyArray, n: int, d: int) -> Minibatch:
    input_key, label_key = jax.random.split(key)
    return Minibatch(jax.random.normal(input_key, (d, n)), jax.random.normal(label_key, (n,)), jax.random.key_data(key))


def redraw_minibatch(key: UInt32[Array, " 2"], n: int, d: int) -> Minibatch:
    """Draw the same minibatch again, from its `key` field."""
    return draw_minibatch(jax.random.wrap_key_data(key, impl=GENERATOR), n, d)


def sampled_loss_and_gradient(
    geometry: Geometry, w: Matrix, samples: Minibatch | TrainingSet, noise: ScalarLike
) -> tuple[Scalar, Matrix]:
    """Return the mean squared error on the inputs x = Q^½ z of some samples, and its gradient."""
    z = samples.whitened
    projections = geometry.covariance.root().times(jnp.hstack([w, geometry.teacher])).T @ z
    residual = residuals(geometry, w, projections, noise * jnp.asarray(samples.label_noise))
    return mean_loss_and_gradient(geometry, w, residual, ((projections[: w.shape[1]] * residual) @ z.T).T)


def residuals(
    geometry: Geometry, w: Matrix, projections: Float[Array, "m+rank n"], label_noise: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Return prediction minus label, from each input's projections on the columns of W and then on the teacher's."""
    signs = jnp.ones(len(projections)).at[-geometry.rank :].set(-1)
    residual = jnp.sum(signs[:, None] * projections**2, axis=0) - label_noise
    if geometry.loss is LossKind.CENTRED:
        return residual - (mass(geometry, w) - mass(geometry, geometry.teacher))
    return residual


def mean_loss_and_gradient(
    geometry: Geometry, w: Matrix, residual: Float[Array, " n"], whitened: Matrix
) -> tuple[Scalar, Matrix]:
    """Return the sampled loss and its gradient. `whitened` is the sum of residual · z (Wᵀx)ᵀ over the samples."""
    gradient = geometry.covariance.root().times(whitened) * (4 / residual.size)
    if geometry.loss is LossKind.CENTRED:  # the mass that each prediction subtracts depends on W too
        gradient -= 4 * jnp.mean(residual) * geometry.covariance.times(w)
    return jnp.mean(residual**2), gradient


class Observables(NamedTuple):
    """The quantities that describe a state of training, as functions of M = WWᵀ.

    Each field is a scalar, or has one entry for each step or time that was recorded. Below, w* is the teacher, v is the
    spike, and Q is the covariance of the inputs.

    Attributes:
        a: the signal, w*ᵀMw* / ‖w*‖⁴. It is 1 at the optimum.
        b: the spike, vᵀMv. It is 0 at the optimum.
        c: the bulk, which is the mean of M over the other d − 2 directions. It is 0 at the optimum.
        mass: Tr(MQ), the mean prediction. It is 1 at the optimum.
        loss: the population loss.
        alignment: the cosine between M and w*w*ᵀ, from 0 to 1.

    Example:
        >>> final = md.kernels.gd(d=30, lam=3.0, eta=0.01, steps=200)
        >>> final._fields
        ('a', 'b', 'c', 'mass', 'loss', 'alignment')
        >>> print(f"{final.alignment:.2f}")
        1.00
    """

    a: Scalar
    b: Scalar
    c: Scalar
    mass: Scalar
    loss: Scalar
    alignment: Scalar


def error_scales(values: Observables, xp: ModuleType) -> Observables:
    """Return the size against which an error in each observable is measured. `xp` is `numpy` or `jax.numpy`.

    An error in a, b or c is relative to the largest of the three. Any other is relative to the value, or to 1 if that
    is larger.
    """
    size = xp.maximum(xp.maximum(values.a, values.b), xp.maximum(values.c, xp.finfo(values.a.dtype).tiny))
    return Observables._make(
        size if name in ("a", "b", "c") else xp.maximum(value, 1) for name, value in values._asdict().items()
    )


class Moments(NamedTuple):
    """The sums from which all observables follow. All but `teacher_mass` add up over the diagonal blocks of M."""

    signal: ScalarLike = 0.0  # ⟨M, M*⟩ / ‖M*‖_F: at rank 1, M along w*
    spike: ScalarLike = 0.0  # M along the spike
    bulk: ScalarLike = 0.0  # the trace of M over the other directions
    mass: ScalarLike = 0.0  # Tr(MQ)
    teacher_mass: ScalarLike = 0.0  # Tr(QM*); each block holds the whole of it
    teacher_norm: ScalarLike = 0.0  # ‖M*‖_F
    misfit: ScalarLike = 0.0  # Tr((QE)²)
    norm2: ScalarLike = 0.0  # ‖M / scale‖²_F, scaled because the fourth power of a small start underflows


def safe_scale(size: ScalarLike) -> Scalar:
    """Return `size` if it is positive and else 1, so that one can divide by it."""
    return jnp.where(size > 0, size, 1)


def matrix_moments(geometry: Geometry, w: Matrix, scale: ScalarLike) -> Moments:
    """Return the moments of a dense W."""
    rows = geometry.frame.to_canonical(w)
    if geometry.spread_plane is not None:  # so that the first two rows lie along w* and the spike, as otherwise
        in_plane = geometry.plane.T @ rows
        rows = jnp.vstack([in_plane, rows - geometry.plane @ in_plane])
    diagonal = jnp.sum(rows**2, axis=1)
    return Moments(
        signal=jnp.sum(geometry.unit_strengths * teacher_rows(diagonal, geometry.rank)),
        spike=diagonal[1],
        bulk=diagonal[geometry.rank + 1 :].sum(),
        mass=mass(geometry, w),
        teacher_mass=mass(geometry, geometry.teacher),
        teacher_norm=jnp.sum(geometry.unit_strengths * geometry.teacher**2),
        misfit=misfit(geometry, w),
        norm2=_gram_norm2(w / jnp.sqrt(scale)),
    )


def observables(moments: Moments, scale: Scalar, params: RunParams, loss: LossKind) -> Observables:
    """Derive the observables from the moments of the whole of M, and the scale that these were taken with."""
    excess_mass = 0.0 if loss is LossKind.CENTRED else moments.mass - moments.teacher_mass  # Tr(QE)
    return Observables(
        a=jnp.asarray(moments.signal / moments.teacher_norm),
        b=jnp.asarray(moments.spike),
        c=jnp.asarray(moments.bulk * (1 / params.bulk_size)),
        mass=jnp.asarray(moments.mass),
        loss=jnp.asarray(2 * moments.misfit + excess_mass**2 + params.noise**2),
        alignment=moments.signal * (1 / scale) / jnp.sqrt(safe_scale(moments.norm2)),
    )


def observe_matrix(geometry: Geometry, w: Matrix, params: RunParams) -> Observables:
    """Return the observables of a dense W."""
    scale = safe_scale(jnp.sum(w**2))
    return observables(matrix_moments(geometry, w, scale), scale, params, geometry.loss)
