"""How a function of one cell runs over the cells of a tile."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

_AXIS = "lanes"


@dataclass(frozen=True)
class Lanes:
    """Cells that advance in lockstep.

    `in_turn` runs their heavy work one cell after another. They then share a minibatch, a diverged
    one is skipped, and the rounding of a cell does not depend on how many run beside it.
    """

    width: int = 1
    in_turn: bool = False

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Give every argument and result of `function` a leading axis of this width."""
        if self.width > 1:
            return jax.vmap(function, axis_name=_AXIS)

        def alone(*arguments: Any) -> Any:
            return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))

        return alone

    def any(self, flag: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether any lane has the flag. Looping on this, unlike on a lane's own flag, adds no masking."""
        return lax.pmax(flag.astype(jnp.int32), _AXIS) > 0 if self.width > 1 else flag

    def heavy(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(needed, *arguments)`, whose result may be zeros where it is not needed."""
        if not self.in_turn:
            return lambda _, *arguments: function(*arguments)

        def if_needed(needed: Bool[Array, ""], *arguments: Any) -> Any:
            work = jax.jit(lambda *inputs: function(*inputs))
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, *arguments))
            return lax.cond(needed, work, lambda *_: blank, *arguments)

        return jax.custom_batching.sequential_vmap(if_needed)
