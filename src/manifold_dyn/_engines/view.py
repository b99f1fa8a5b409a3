"""The public `View`, through which a user's code sees the state of a run. Light to import.

It hides which engine and reduction hold the weights, so that one function serves them all. The functions of `observe`
get one, and a rule gets an `Update`, which adds the learning rate.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._errors import BadValue

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from .._model.parameters import RunParams, Scalar, ScalarLike, StaticConfig
    from ..optim._polar import SingularMap
    from .reduced.system import System, Weights

_MOST_SINGULAR_VALUES = 1_000_000


class View:
    """The weights of a run at one step, with their gradient and the matrix operations that every engine has.

    A function in `observe` is given one. Every matrix here is a tuple of arrays that stands for a d×m matrix. Add and
    scale such matrices with `jax.tree.map`, and measure them with the methods below. Do not sum their entries: on the
    reduced engine, one entry can stand for millions of directions.

    Attributes:
        weights: the matrix W.

    Example:
        >>> def stable_rank(state: md.algorithms.View):
        ...     return (state.norm(state.weights) / state.spectral_norm(state.weights)) ** 2
        >>> run = md.simulate("gd", d=1e6, lam=10, eta=1e-3, steps=10, observe=[stable_rank])
        >>> round(float(run.stable_rank[0]))
        1000000
    """

    weights: Weights
    _gradient: Callable[[ScalarLike], Weights]
    _system: System
    _cell: RunParams  # this name and the next are part of the released signature of `Update`
    _form: StaticConfig

    @property
    def shape(self) -> tuple[ScalarLike, ScalarLike]:
        """Return d and m, as traced numbers."""
        return self._cell.d, self._cell.m

    def gradient(self, factor: ScalarLike = 1.0) -> Weights:
        """Return the gradient of the loss at W, times `factor`. Scaling it here costs nothing.

        On minibatches a rule gets the gradient of the batch, and a function in `observe` that of the population.
        """
        return self._gradient(factor)

    def inner(self, x: Weights, y: Weights) -> Scalar:
        """Return the inner product Tr(XᵀY) of the matrices `x` and `y`."""
        return self._system.inner(x, y)

    def norm(self, x: Weights) -> Scalar:
        """Return the Frobenius norm of the matrix `x`."""
        import jax.numpy as jnp

        return jnp.sqrt(self._system.squares(x))

    def nuclear_norm(self, x: Weights) -> Scalar:
        """Return the sum of the singular values of the matrix `x`."""
        return self._system.nuclear_norm(x)

    def spectral_norm(self, x: Weights) -> Scalar:
        """Return the largest singular value of the matrix `x`."""
        return self._system.spectral_norm(x)

    def singular_values(self, x: Weights, k: int) -> Float[Array, " k"]:
        """Return the `k` largest singular values of the matrix `x`, largest first, each as often as it occurs.

        `k` is a Python integer. Beyond min(d, m) the values are 0. This sorts, so a run that uses it is left to XLA.
        """
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or not 1 <= k <= _MOST_SINGULAR_VALUES:
            raise BadValue(f"singular_values takes for k a Python integer from 1 to {_MOST_SINGULAR_VALUES:,}, not {k}")
        return self._system.largest_singular_values(x, int(k))

    def polar(self, x: Weights) -> Weights:
        """Return the Moore–Penrose polar factor of the matrix `x`."""
        return self._system.polar(x, self._form.polar)

    def map_singular_values(self, function: SingularMap, x: Weights) -> Weights:
        """Return U f(S) Vᵀ for the matrix `x` = U S Vᵀ.

        `function` is f, and must act entry by entry. A singular value of zero stays zero.
        """
        return self._system.map_singular_values(function, x)

    def gram_times(self, x: Weights, y: Weights) -> Weights:
        """Return XXᵀY for the matrices `x` and `y`."""
        return self._system.gram_times(x, y)


@dataclass(frozen=True)
class StateView(View):
    """The `View` that an engine gives of a state. It is apart so that `Update` can keep the order of its fields."""

    weights: Weights
    _gradient: Callable[[ScalarLike], Weights]
    _system: System
    _cell: RunParams
    _form: StaticConfig

    @classmethod
    def of_system(cls, system: System, weights: Weights, params: RunParams, config: StaticConfig) -> StateView:
        """Return the view of reduced weights, which are in the units of W."""

        def gradient(factor: ScalarLike) -> Weights:
            return system.gradient(weights, system.mass(weights), scale=factor)

        return cls(weights, gradient, system, params, config)


def gradient_norm(state: View) -> Scalar:
    """Return the Frobenius norm of the gradient."""
    return state.norm(state.gradient())


def nuclear_rank(state: View) -> Scalar:
    """Return (Σσ)²/Σσ² over the singular values σ of the gradient, or 0 if there is no gradient."""
    import jax.numpy as jnp

    from .._model.objective import safe_scale

    gradient = state.gradient()
    largest = state.spectral_norm(gradient)
    scaled = tuple(entry / safe_scale(largest) for entry in gradient)  # the squares of a vanishing one would underflow
    return jnp.where(largest == 0, 0, (state.nuclear_norm(scaled) / state.norm(scaled)) ** 2)


# What `observe` takes by name.
BUILT_IN_OBSERVERS: dict[str, Callable[[View], Scalar]] = {"gradient_norm": gradient_norm, "nuclear_rank": nuclear_rank}
