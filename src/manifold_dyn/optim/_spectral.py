"""Functions of a matrix that act on its singular values one by one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ._polar import Matrix, rounding_cut

SingularMap = Callable[[Float[Array, "*values"]], ArrayLike]  # entry by entry, of values above 0


def as_odd(function: SingularMap, x: Float[Array, "*values"], floor: ArrayLike = 0.0) -> Float[Array, "*values"]:
    """At signed singular values. One that is no larger than the floor is zero and stays so, whatever f(0) is."""
    size = jnp.abs(x)
    value = jnp.asarray(function(jnp.where(size > floor, size, jnp.ones_like(x))), x.dtype)
    return jnp.where(x > floor, value, jnp.where(-x > floor, -value, jnp.zeros_like(x)))


def map_singular_values(function: SingularMap, matrix: Matrix) -> Matrix:
    """U f(S) Vᵀ, with the cut of `polar`. A 16-bit matrix is factored in float32."""
    if not matrix.size:
        return matrix
    left, singular, right = safe_svd(matrix.astype(jnp.result_type(matrix, jnp.float32)))
    mapped = as_odd(function, singular, rounding_cut(matrix.shape, matrix.dtype) * singular[0])
    return jnp.matmul(left * mapped, right, precision=lax.Precision.HIGHEST).astype(matrix.dtype)


def safe_svd(matrix: Matrix) -> tuple[Matrix, Float[Array, " values"], Matrix]:
    """NaN for a matrix that is not finite, for which LAPACK would print errors."""
    finite = jnp.isfinite(matrix).all()
    left, singular, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return jnp.where(finite, left, jnp.nan), singular, right
