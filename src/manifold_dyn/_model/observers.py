"""The quantities that the setting `observe` adds to a run, as static parts of a compiled program.

`_execution/observers.py` makes an `Observer` of each function. An integrator calls it on its engine's view of a state.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from .parameters import Scalar

ObserverFunction = Callable[[Any], ArrayLike]  # takes a `View`, which is defined in a higher layer


@dataclass(frozen=True)
class Observer:
    """A function of a state. Two equal observers share their compilations, though a lambda is new in every call."""

    name: str  # of its variable in a result
    function: ObserverFunction = field(compare=False)
    identity: Hashable = None  # of a user's function, from its trace
    is_arithmetic: bool = True  # the fast backends may be given its operations
    calls_out: bool = False  # of JAX, to code that no trace shows


def observed_values(observers: Iterable[Observer], view: Callable[[], object]) -> dict[str, Scalar]:
    """Return the value of each observer by name. The view is built, and so traced, only if there is one."""
    return {observer.name: jnp.asarray(observer.function(view()), float) for observer in observers}
