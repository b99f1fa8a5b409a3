"""The public `Update`, through which an algorithm's rule sees a reduced run. Light to import.

`dynamics.py` builds one for each step. It hides which reduction is in use, so that one rule serves them all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..view import View

if TYPE_CHECKING:
    from ..._model.parameters import RunParams, ScalarLike, StaticConfig
    from .system import System, Weights


@dataclass(frozen=True)
class Update(View):
    """The state of a reduced run before a step, and the matrix operations that keep it reduced.

    `Algorithm.rule` is given one at each step. It is a `View`, which has the operations, with the learning rate.

    Attributes:
        weights: the matrix W.
        eta: the learning rate of this step.

    Example:
        >>> import optax
        >>> class HalfStep(md.algorithms.Algorithm):
        ...     equivariant = True
        ...     def optimizer(self, eta):
        ...         return optax.sgd(eta / 2)
        ...     def rule(self, update, memory):
        ...         return update.gradient(update.eta / 2), memory
        >>> md.simulate(HalfStep(), d=10, lam=2, eta=0.01, steps=5).attrs["engine"]
        'reduced'
    """

    weights: Weights
    eta: ScalarLike
    _gradient: Callable[[ScalarLike], Weights]
    _system: System
    _cell: RunParams  # this name and the next are part of a released signature
    _form: StaticConfig
    _unit: ScalarLike = 1.0  # the size that a weight of 1 stands for; the gradient is cubic in it
