"""χ variables of traced degrees of freedom, from normals that do not depend on them.

This is Marsaglia and Tsang's method with a fixed number of candidates. JAX's own loops until one is accepted, and at
each turn of such a loop a GPU waits for the host.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

_CANDIDATES = 8  # each fails with a chance below 2.8%, and less the more degrees of freedom: all with one of 4e-13
CHI_NORMALS = _CANDIDATES + 4


def chi(freedom: Float[Array, " n"], normals: Float[Array, "CHI_NORMALS n"]) -> Float[Array, " n"]:
    """For one degree of freedom or more."""
    candidates, pairs = normals[:_CANDIDATES], normals[_CANDIDATES:]
    exponential, decider = (pairs[:2] ** 2 + pairs[2:] ** 2) / 2
    # A gamma variable of shape k/2 is one of shape k/2 + 1 times a uniform to the power 2/k.
    centre = freedom / 2 + 2 / 3
    y = candidates / jnp.sqrt(9 * centre)
    log_chance = 3 * centre * (jnp.log1p(y) - y + y**2 / 2 - y**3 / 3)
    # One uniform decides for all: a candidate is reached with the chance that those before it fail.
    uniform, reach, chosen = jnp.exp(-decider), jnp.ones_like(centre), jnp.zeros_like(centre)
    for candidate, failure in zip(y, jnp.where(y > -1, -jnp.expm1(log_chance), 1), strict=True):
        chosen, reach = jnp.where(uniform <= reach, candidate, chosen), reach * failure
    return jnp.sqrt(2 * centre * jnp.maximum(1 + chosen, 0) ** 3) * jnp.exp(-exponential / freedom)
