"""Defines gradient descent, with and without momentum.

It also holds the reduced form of momentum, which the rules in `_muon` and `_spectral` use too. Light to import.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from .._fields import option
from .._traits import Traits
from ._algorithm import Algorithm, scaled, setting

if TYPE_CHECKING:
    from jaxtyping import PyTree
    from optax import GradientTransformation, ScalarOrSchedule

    from .._engines.reduced.system import Weights
    from .._engines.reduced.update import Update
    from .._model.parameters import Scalar, ScalarLike


class GD(Algorithm):
    """Gradient descent, W ← W − η∇L, as `optax.sgd`. Its name is "gd", and it has no settings of its own.

    Example:
        >>> run = md.simulate(md.algorithms.GD(), d=300, lam=10, eta=1e-3, steps=1000)
        >>> run.alignment[-1].item() > 0.99
        True
    """

    name = "gd"
    equivariant = True
    _title = "GD"

    def optimizer(self, eta: ScalarOrSchedule) -> GradientTransformation:
        import optax

        return optax.sgd(eta)

    def rule(self, update: Update, memory: PyTree) -> tuple[Weights, PyTree]:
        return update.gradient(update.eta), memory


def momentum_setting(default: float = 0.95) -> Any:
    """Declare the field `momentum`, which is one keyword for all algorithms that have it."""
    return setting("Momentum, of the algorithms that have one.", 0, 0.999999, default=default)


def nesterov_option() -> Any:
    """Declare the field `nesterov`, which is one keyword for all algorithms that have it."""
    return option("Step along the momentum one update ahead. [default: by algorithm]", (True, False))


class Momentum(NamedTuple):
    """The memory of a reduced rule that has a momentum."""

    average: Weights  # V
    # This is β^count if the bias is corrected. Unlike a count it stops changing, as XLA flushes subnormal numbers to 0,
    # so the time loop can recognise a cycle.
    beta_power: Scalar | None = None

    @classmethod
    def fresh(cls, weights: Weights, bias_correction: bool = False) -> Momentum:
        """Return the memory before the first step, in which V is zero."""
        import jax.numpy as jnp

        return cls(tuple(map(jnp.zeros_like, weights)), jnp.ones((), weights[0].dtype) if bias_correction else None)

    def advanced(
        self, gradient: Weights, beta: ScalarLike, share: ScalarLike, nesterov: bool
    ) -> tuple[Weights, Momentum]:
        """Update V ← βV + share·G, and return the direction of the step and the new memory.

        The direction is V, or with Nesterov βV + share·G. A bias correction divides each term as optax's Muon does.
        """
        from jax import tree

        power = None if self.beta_power is None else self.beta_power * beta
        average = tree.map(lambda old, g: beta * old + share * g, self.average, gradient)
        memory = Momentum(average, power)
        if nesterov:
            average_factor, gradient_factor = beta, share
            if power is not None:
                now, later = 1 - power, 1 - power * beta
                inverse = 1 / (now * later)  # one division serves for both
                average_factor, gradient_factor = beta * now * inverse, share * later * inverse
            return tree.map(lambda mean, g: average_factor * mean + gradient_factor * g, average, gradient), memory
        if power is None:
            return average, memory
        return tree.map(lambda mean: mean * (1 / (1 - power)), average), memory


class MomentumGD(Algorithm):
    """Gradient descent with momentum, V ← βV + ∇L and W ← W − ηV, as `optax.sgd`. Its name is "momentum-gd".

    Args:
        momentum: The factor β, from 0 to 0.999999.
        nesterov: Whether to step along βV + ∇L in the place of V. None means False.

    Example:
        >>> nesterov = md.algorithms.MomentumGD(nesterov=True)
        >>> md.sweep(nesterov, d=300, lam=10, eta=1e-3, steps=100, momentum=[0, 0.5, 0.9]).loss.dims
        ('momentum',)
    """

    name = "momentum-gd"
    equivariant = True
    _title = "GD with momentum"
    _option_defaults = {"nesterov": False}

    momentum: float = momentum_setting()
    nesterov: bool | None = nesterov_option()

    def optimizer(self, eta: ScalarOrSchedule) -> GradientTransformation:
        import optax

        return optax.sgd(eta, self.momentum, self._option("nesterov"))

    def fresh_memory(self, weights: Weights) -> Momentum:
        return Momentum.fresh(weights)

    def rule(self, update: Update, memory: Momentum) -> tuple[Weights, Momentum]:
        direction, memory = memory.advanced(update.gradient(), self.momentum, 1.0, self._option("nesterov"))
        return scaled(update.eta, direction), memory

    def _traits(self) -> Traits:
        return Traits(work=2, memory=1)
