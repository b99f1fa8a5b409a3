"""Where training starts, in canonical coordinates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .cell import Cell, Form, Number, Scalar, random_key
from .geometry import Geometry, Matrix, haar


def start_roots(cell: Cell, form: Form, trace: Number, teacher_norm2: Number = 1.0) -> tuple[Scalar, ...]:
    """The singular values of a Stiefel or a given start along the teacher, the spike and the bulk."""
    if form.init == "given":
        return jnp.sqrt(cell.a0 * teacher_norm2), jnp.sqrt(cell.b0), jnp.sqrt(cell.c0)
    return (jnp.sqrt(cell.rho0 / trace),) * 3


def gaussian_factor(cell: Cell, m: int) -> Float[Array, "m+2 m"]:
    """Rows 0 and 1 of a Gaussian start over the QR factor of its other d − 2 rows (Bartlett)."""
    normal_key, gamma_key = jax.random.split(random_key(cell.seed, "start"))
    normal = jax.random.normal(normal_key, (m + 2, m))
    diagonal = jnp.sqrt(jax.random.chisquare(gamma_key, cell.d - 2 - jnp.arange(m), (m,)))
    factor = jnp.vstack([normal[:2], jnp.triu(normal[2:], 1) + jnp.diag(diagonal)])
    return factor * jnp.sqrt(cell.rho0 / (m * cell.d))


def bulk_span(cell: Cell, d: int, m: int) -> Float[Array, "d-2 m"]:
    """The orthonormal columns that complete `gaussian_factor` to a matrix of independent normals."""
    return haar(random_key(cell.seed, "bulk"), d - 2, m)


def start_matrix(cell: Cell, form: Form, geometry: Geometry) -> Matrix:
    d, m = form.d, form.m
    key = random_key(cell.seed, "start")
    if form.init != "gaussian":
        signal, spike, bulk = start_roots(cell, form, geometry.covariance.trace(), jnp.sum(geometry.teacher**2))
        return jnp.r_[signal, spike, jnp.full(d - 2, bulk)][:, None] * haar(key, m, d).T
    if d <= m + 2:
        return jax.random.normal(key, (d, m)) * jnp.sqrt(cell.rho0 / (m * d))
    # Drawn through its factor, so that a seed gives the same run on the full and the compressed matrix.
    factor = gaussian_factor(cell, m)
    return jnp.vstack([factor[:2], bulk_span(cell, d, m) @ factor[2:]])
