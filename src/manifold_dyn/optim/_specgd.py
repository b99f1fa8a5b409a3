"""Spectral gradient descent. optax is imported on use: the reduced engine needs only the polar factor."""

from functools import partial
from typing import TYPE_CHECKING, Any

from jax.typing import ArrayLike

from ._leaves import map_matrices
from ._polar import polar

if TYPE_CHECKING:
    import optax


def scale_by_polar(
    *, method: str = "auto", rcond: ArrayLike | None = None, weight_dimension_numbers: Any = None
) -> "optax.GradientTransformation":
    """Replace each gradient by its polar factor; see `polar` for `method` and `rcond`.

    A vector or a scalar is taken as one column, so it is normalised. An array of more than two
    axes is taken as a matrix whose columns are its last axis.

    Args:
        weight_dimension_numbers: for stacked layers, as in `optax.contrib.scale_by_muon`. It is an
            `optax.contrib.MuonDimensionNumbers`, a tree of them that is a prefix of the gradients', or a function
            from the gradients to such a tree. Along the axes that one does not name, each matrix is taken by
            itself. None leaves an array as above.
    """
    import optax

    factor = partial(polar, method=method, rcond=rcond)
    return optax.stateless(lambda gradients, _: map_matrices(factor, gradients, weight_dimension_numbers))


def specgd(
    learning_rate: "optax.ScalarOrSchedule",
    *,
    method: str = "auto",
    rcond: ArrayLike | None = None,
    weight_dimension_numbers: Any = None,
) -> "optax.GradientTransformation":
    """Spectral gradient descent, W ← W − η polar(∇W): Muon without momentum, with an exact polar factor.

    The other arguments are those of `scale_by_polar`.

    Reference: Braun, Bao, Huang and Imaizumi, "Spectral Gradient Descent Mitigates
    Anisotropy-Driven Misalignment: A Case Study in Phase Retrieval" (2026).
    """
    import optax

    scale = scale_by_polar(method=method, rcond=rcond, weight_dimension_numbers=weight_dimension_numbers)
    return optax.chain(scale, optax.scale_by_learning_rate(learning_rate))
