"""The optax transformations that optax lacks, for the algorithms to compose. Private, and slow to import."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32

from ._leaves import map_matrices
from ._polar import Matrix
from ._spectral import map_singular_values, safe_svd


class MomentumState(NamedTuple):
    count: Int32[Array, ""]  # type: ignore[assignment]  # as in optax
    mu: Any


def average(beta: ArrayLike, nesterov: bool, bias_correction: bool) -> optax.GradientTransformation:
    """V ← βV + (1−β)G, and then V, or βV + (1−β)G."""

    def update(gradients: Any, state: MomentumState, _: object = None) -> tuple[Any, MomentumState]:
        def corrected(tree: Any, count: Int32[Array, ""]) -> Any:
            return optax.tree.bias_correction(tree, beta, count) if bias_correction else tree

        count, mu = optax.safe_increment(state.count), optax.tree.update_moment(gradients, state.mu, beta, 1)
        if not nesterov:
            return corrected(mu, count), MomentumState(count, mu)
        ahead = optax.tree.update_moment(corrected(gradients, count), corrected(mu, count + 1), beta, 1)
        return ahead, MomentumState(count, mu)

    return optax.GradientTransformation(lambda w: MomentumState(jnp.int32(0), optax.tree.zeros_like(w)), update)


def on_each_matrix(function: Callable[[Matrix], Matrix]) -> optax.GradientTransformation:
    return optax.stateless(lambda updates, _: map_matrices(function, updates))


def orthogonalise(
    divisor: Callable[[Float[Array, ""]], ArrayLike],
    rounds: Sequence[Sequence[float]],
    scale: Callable[[int, int], ArrayLike],
) -> optax.GradientTransformation:
    """X = N / divisor(‖N‖_F); for each round X ← aX + b(XXᵀ)X + c(XXᵀ)²X; and a scale for the shape."""

    def one_round(x: Matrix, triple: Float[Array, " 3"]) -> tuple[Matrix, None]:
        gram = x @ x.T
        return triple[0] * x + (triple[1] * gram + triple[2] * gram @ gram) @ x, None

    def of_matrix(x: Matrix) -> Matrix:
        is_tall = x.shape[0] > x.shape[1]
        wide = (x.T if is_tall else x) / divisor(jnp.linalg.norm(x))
        wide = lax.scan(one_round, wide, jnp.asarray(rounds, x.dtype).reshape(-1, 3))[0]
        return jnp.asarray(scale(*x.shape), x.dtype) * (wide.T if is_tall else wide)

    return on_each_matrix(of_matrix)


def scale_singular_values(function: Callable[..., ArrayLike]) -> optax.GradientTransformation:
    """Each σ becomes function(σ, ‖X‖_F)."""

    def of_matrix(x: Matrix) -> Matrix:
        norm = jnp.linalg.norm(x.astype(jnp.result_type(x, jnp.float32)))
        return map_singular_values(lambda sigma: function(sigma, norm), x)

    return on_each_matrix(of_matrix)


class ShampooState(NamedTuple):
    """Factors F with FᵀF = L + εI and R + εI. Their small singular values keep twice the digits of L's eigenvalues."""

    left: Any
    right: Any


def scale_by_shampoo(eps: float) -> optax.GradientTransformation:
    """For matrices: (L + εI)^(−1/4) G (R + εI)^(−1/4), with L the sum of all GGᵀ so far, and R that of GᵀG."""

    def init(weights: Any) -> ShampooState:
        def identity(axis: int) -> Any:
            return jax.tree.map(lambda w: eps**0.5 * jnp.eye(w.shape[axis], dtype=w.dtype), weights)

        return ShampooState(identity(0), identity(1))

    def grown(factor: Matrix, rows: Matrix) -> Matrix:
        return jnp.linalg.qr(jnp.vstack([factor, rows]), mode="r")

    def whitened(x: Matrix, factor: Matrix) -> Matrix:
        _, singular, basis = safe_svd(factor)
        return (x @ basis.T) * lax.rsqrt(jnp.maximum(singular, eps**0.5)) @ basis

    def update(gradients: Any, state: ShampooState, _: object = None) -> tuple[Any, ShampooState]:
        left = jax.tree.map(lambda factor, g: grown(factor, g.T), state.left, gradients)
        right = jax.tree.map(grown, state.right, gradients)
        steps = jax.tree.map(lambda g, rows, columns: whitened(whitened(g.T, rows).T, columns), gradients, left, right)
        return steps, ShampooState(left, right)

    return optax.GradientTransformation(init, update)
