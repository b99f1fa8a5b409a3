"""Spectral gradient descent. optax is imported on use: the reduced engine needs only the polar factor."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._polar import polar

if TYPE_CHECKING:
    import optax


def scale_by_polar(*, method: str = "auto", rcond: float | None = None) -> "optax.GradientTransformation":
    """Replace each gradient by its polar factor; see `polar` for the arguments.

    A vector or a scalar is taken as one column, so it is normalised. An array of more than two
    axes is taken as a matrix whose columns are its last axis.
    """
    import optax

    def orthogonalise(gradient: Float[Array, "..."]) -> Float[Array, "..."]:
        shape = jnp.shape(gradient)
        matrix = jnp.reshape(gradient, (-1, shape[-1] if len(shape) > 1 else 1))
        return polar(matrix, method=method, rcond=rcond).reshape(shape)

    return optax.stateless(lambda gradients, _: jax.tree.map(orthogonalise, gradients))


def specgd(
    learning_rate: "optax.ScalarOrSchedule", *, method: str = "auto", rcond: float | None = None
) -> "optax.GradientTransformation":
    """Spectral gradient descent, W ← W − η polar(∇W): Muon without momentum, with an exact polar factor.

    Reference: Braun, Bao, Huang and Imaizumi, "Spectral Gradient Descent Mitigates
    Anisotropy-Driven Misalignment: A Case Study in Phase Retrieval" (2026).
    """
    import optax

    return optax.chain(scale_by_polar(method=method, rcond=rcond), optax.scale_by_learning_rate(learning_rate))
