"""Coordinates.

In *canonical* coordinates axis 0 is the teacher's first direction and axis 1 the one that b is measured
along. A frame turns these into the coordinates that an optimizer sees.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrix = Float[Array, "d m"]


class Frame(NamedTuple):
    """An orthogonal map out of canonical coordinates: dense, a product of reflections, or the identity."""

    rotation: Float[Array | np.ndarray, "d d"] | None = None
    mirrors: tuple[Float[Array, " d"], ...] = ()
    change: tuple[Float[Array | np.ndarray, "d k"], Float[Array | np.ndarray, "k d"]] | None = None  # I − XY

    def from_canonical(self, x: Matrix) -> Matrix:
        for normal in reversed(self.mirrors):
            x = _reflect(normal, x)
        x = x if self.change is None else x - self.change[0] @ (self.change[1] @ x)
        return x if self.rotation is None else self.rotation @ x

    def to_canonical(self, x: Matrix) -> Matrix:
        for normal in self.mirrors:
            x = _reflect(normal, x)
        x = x if self.change is None else x - self.change[1].T @ (self.change[0].T @ x)
        return x if self.rotation is None else self.rotation.T @ x


CANONICAL = Frame()


def _reflect(normal: Float[Array, " d"], x: Matrix) -> Matrix:
    return x - 2 * jnp.outer(normal, normal @ x)
