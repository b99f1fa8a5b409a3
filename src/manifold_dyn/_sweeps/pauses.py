"""One run between two compiled calls, where its state can be taken out of a batch and put back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backends.backend import Arrays


class Pause(NamedTuple):
    position: float  # a step, or a flow's time
    leaves: list[np.ndarray]  # of one cell's carry


class Reached(NamedTuple):
    """Valid only until the run goes on."""

    position: float
    records: int  # so many are filled
    values: Arrays  # over (cell, record)
    carry: Any  # of the batch
    lane: int


class Pauses(NamedTuple):
    since: Pause | None  # from which the run goes on
    reached: Callable[[Reached], None]


def as_plain(leaf: Any) -> Any:
    """A random key as its numbers."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def taken(carry: Any, lane: int, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Copy the leaves of one lane out of a batch's carry, in these shapes, which lack what a backend has padded."""
    pairs = zip(jax.tree.leaves(carry), shapes, strict=True)
    return [np.array(np.asarray(as_plain(leaf))[_place(lane, shape)]) for leaf, shape in pairs]


def restored(fresh: Any, lane: int, leaves: list[np.ndarray]) -> Any:
    """Return a batch's carry with these leaves in one of its lanes."""

    def put(leaf: Any, saved: np.ndarray) -> Any:
        array = np.array(as_plain(leaf))
        array[_place(lane, saved.shape)] = saved
        return (
            jax.random.wrap_key_data(jax.numpy.asarray(array), impl=jax.random.key_impl(leaf))
            if _is_key(leaf)
            else array
        )

    return jax.tree.map(put, fresh, jax.tree.unflatten(jax.tree.structure(fresh), leaves))


def _place(lane: int, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    return lane, *map(slice, shape)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
