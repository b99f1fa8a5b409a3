"""A teacher of several directions: M* = Σ κ_j w_j w_jᵀ.

In canonical coordinates w_1 is axis 0, and the others follow the spike's axis, from 2 on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Teacher(NamedTuple):
    """Over classes of directions: w_1, the one that b measures, the further w_j, and then the bulk."""

    strengths: Float[Array, " classes"]  # κ; 0 off the teacher
    leans: Float[Array, " classes"]  # κ / ‖M*‖_F
    counts: Float[Array, " classes"]  # under the spiked covariance the bulk's is 1, as d is traced

    def by_direction(self, rank: int) -> "Teacher":
        """With one entry for each w_j."""
        classes = class_of_each(self.counts, rank + 1)
        return Teacher(*(teacher_rows(x[classes], rank) for x in self))


def teacher_rows(x: Float[Array, "rows *rest"], rank: int) -> Float[Array, "rank *rest"]:
    return x[:1] if rank == 1 else jnp.concatenate([x[:1], x[2 : rank + 1]])


def class_of_each(counts: Float[Array, " classes"], directions: int) -> Int[Array, " directions"]:
    """For the first so many."""
    repeats = jnp.minimum(counts, directions).astype(int)
    return jnp.repeat(jnp.arange(counts.size), repeats, total_repeat_length=directions)
