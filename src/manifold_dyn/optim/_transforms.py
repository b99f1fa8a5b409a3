"""Defines the optax transformations that optax lacks: parts of the Muon variants, spectral rules and Shampoo.

The classes in `md.algorithms` chain these into their optax forms, which train the full matrix. Their reduced rules
share none of this code. This module imports optax, so they import it on use.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32, PyTree

from ._polar import Matrix, map_singular_values, safe_svd
from ._specgd import map_matrices


class MomentumState(NamedTuple):
    """The state of `scale_by_momentum`, with the field names of optax's `MuonState`."""

    count: Int32[Array, ""]  # type: ignore[assignment]  # as in optax
    mu: PyTree


def scale_by_momentum(beta: ArrayLike, nesterov: bool, bias_correction: bool) -> optax.GradientTransformation:
    """Update the average V ← βV + (1−β)G, and replace the gradient G by V, or with Nesterov by βV + (1−β)G."""

    def init(weights: PyTree) -> MomentumState:
        return MomentumState(jnp.int32(0), optax.tree.zeros_like(weights))

    def update(gradients: PyTree, state: MomentumState, _: object = None) -> tuple[PyTree, MomentumState]:
        def corrected(tree: PyTree, count: Int32[Array, ""]) -> PyTree:
            return optax.tree.bias_correction(tree, beta, count) if bias_correction else tree

        count = optax.safe_increment(state.count)
        mu = optax.tree.update_moment(gradients, state.mu, beta, 1)
        if not nesterov:
            return corrected(mu, count), MomentumState(count, mu)
        ahead = optax.tree.update_moment(corrected(gradients, count), corrected(mu, count + 1), beta, 1)
        return ahead, MomentumState(count, mu)

    return optax.GradientTransformation(init, update)


def _on_each_matrix(function: Callable[[Matrix], Matrix]) -> optax.GradientTransformation:
    return optax.stateless(lambda updates, _: map_matrices(function, updates))


def orthogonalise(
    divisor: Callable[[Float[Array, ""]], ArrayLike],
    rounds: Sequence[Sequence[float]],
    scale: Callable[[int, int], ArrayLike],
) -> optax.GradientTransformation:
    """Replace each matrix N by scale(rows, columns) · X, where X comes from Newton–Schulz rounds.

    X starts as N / divisor(‖N‖_F). Each triple (a, b, c) in `rounds` then gives X ← aX + b(XXᵀ)X + c(XXᵀ)²X.
    """

    def one_round(x: Matrix, triple: Float[Array, " 3"]) -> tuple[Matrix, None]:
        gram = x @ x.T
        return triple[0] * x + (triple[1] * gram + triple[2] * gram @ gram) @ x, None

    def transform(x: Matrix) -> Matrix:
        is_tall = x.shape[0] > x.shape[1]  # XXᵀ is smaller for the transpose
        wide = (x.T if is_tall else x) / divisor(jnp.linalg.norm(x))
        wide, _ = lax.scan(one_round, wide, jnp.asarray(rounds, x.dtype).reshape(-1, 3))
        return jnp.asarray(scale(*x.shape), x.dtype) * (wide.T if is_tall else wide)

    return _on_each_matrix(transform)


def scale_singular_values(
    function: Callable[[Float[Array, " values"], Float[Array, ""], Callable[[], Float[Array, ""]]], ArrayLike],
) -> optax.GradientTransformation:
    """Replace each singular value σ of each matrix X by function(σ, ‖X‖_F, a function that gives X's nuclear norm)."""

    def transform(x: Matrix) -> Matrix:
        wide = x.astype(jnp.result_type(x, jnp.float32))
        norm = jnp.linalg.norm(wide)

        def nuclear_norm() -> Float[Array, ""]:
            return safe_svd(wide)[1].sum()  # the same SVD as the map's, so XLA computes it once

        return map_singular_values(lambda sigma: function(sigma, norm, nuclear_norm), x)

    return _on_each_matrix(transform)


class ShampooState(NamedTuple):
    """Shampoo's L + εI and R + εI, each as a triangular factor F of FᵀF.

    The small singular values of F keep twice as many digits as the eigenvalues of L would.
    """

    left: PyTree
    right: PyTree


def scale_by_shampoo(eps: float) -> optax.GradientTransformation:
    """Replace each gradient G, which must be a matrix, by (L + εI)^(−1/4) G (R + εI)^(−1/4).

    L is the sum of all GGᵀ so far, and R is that of GᵀG.
    """

    def init(weights: PyTree) -> ShampooState:
        def identity(axis: int) -> PyTree:
            return jax.tree.map(lambda w: eps**0.5 * jnp.eye(w.shape[axis], dtype=w.dtype), weights)

        return ShampooState(identity(0), identity(1))

    def grown(factor: Matrix, rows: Matrix) -> Matrix:
        """Return the factor of FᵀF + rowsᵀ rows."""
        return jnp.linalg.qr(jnp.vstack([factor, rows]), mode="r")

    def whitened(x: Matrix, factor: Matrix) -> Matrix:
        """Return X (FᵀF)^(−1/4)."""
        _, singular, basis = safe_svd(factor)
        return (x @ basis.T) * lax.rsqrt(jnp.maximum(singular, eps**0.5)) @ basis

    def update(gradients: PyTree, state: ShampooState, _: object = None) -> tuple[PyTree, ShampooState]:
        left = jax.tree.map(lambda factor, g: grown(factor, g.T), state.left, gradients)
        right = jax.tree.map(grown, state.right, gradients)
        steps = jax.tree.map(lambda g, rows, columns: whitened(whitened(g.T, rows).T, columns), gradients, left, right)
        return steps, ShampooState(left, right)

    return optax.GradientTransformation(init, update)
