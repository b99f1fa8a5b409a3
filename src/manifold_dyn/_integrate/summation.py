"""Kahan's compensated sum, so that steps below the rounding of the weights still add up."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._model.cell import Form

# A plain step rounds a float32 weight by at most 6e-8 of it, so up to here a weight loses at most 1.2e-4.
MOST_PLAIN_STEPS = 2000


def needs_compensation(dtype: str, steps: int) -> bool:
    return dtype == "float32" and steps > MOST_PLAIN_STEPS


def nothing_lost(weights: PyTree, form: Form) -> PyTree:
    return jax.tree.map(jnp.zeros_like, weights) if form.compensated else ()


def add(weights: PyTree, change: PyTree, lost: PyTree) -> tuple[PyTree, PyTree]:
    """Compensated if the run keeps what it has lost."""
    return (
        compensated_add(weights, change, lost)
        if jax.tree.leaves(lost)
        else (jax.tree.map(jnp.add, weights, change), ())
    )


def compensated_add(weights: PyTree, change: PyTree, lost: PyTree) -> tuple[PyTree, PyTree]:
    """The new weights, and what their rounding has lost."""
    change = jax.tree.map(jnp.add, change, lost)
    total = jax.tree.map(jnp.add, weights, change)
    return total, jax.tree.map(lambda asked, new, old: asked - (new - old), change, total, weights)
