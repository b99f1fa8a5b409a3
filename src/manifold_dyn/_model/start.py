"""Where training starts, in canonical coordinates."""

import jax.numpy as jnp

from .cell import Cell, Form, Number, Scalar
from .frame import Matrix
from .geometry import Geometry


def start_roots(cell: Cell, form: Form, trace: Number, strength: Number = 1.0) -> tuple[Scalar, ...]:
    """The singular values of a Stiefel or a given start along the teacher, the spike and the bulk."""
    if form.init == "given":
        return jnp.sqrt(cell.a0 * strength), jnp.sqrt(cell.b0), jnp.sqrt(cell.c0)
    return (jnp.sqrt(cell.rho0 / trace),) * 3


def gaussian_scale(cell: Cell) -> Scalar:
    return jnp.sqrt(cell.rho0 / (cell.m * cell.d))


def start_matrix(cell: Cell, form: Form, geometry: Geometry, unscaled: Matrix) -> Matrix:
    if form.init == "gaussian":
        return gaussian_scale(cell) * unscaled
    signal, spike, bulk = start_roots(cell, form, geometry.covariance.trace(), jnp.sum(geometry.teacher**2, axis=0))
    signal = jnp.broadcast_to(signal, geometry.rank)
    return jnp.r_[signal[0], spike, signal[1:], jnp.full(form.d - form.head, bulk)][:, None] * unscaled
