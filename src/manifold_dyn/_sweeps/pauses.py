"""One run between two compiled calls, where its state can be taken out of a batch and put back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backends.backend import Arrays


class Pause(NamedTuple):
    position: float  # a step, or a flow's time
    state: Arrays  # each array of the carry, by its path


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


def by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def as_plain(leaf: Any) -> Any:
    """A random key as its numbers."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def taken(carry: Any, lane: int, shapes: dict[str, Any]) -> Arrays:
    """In these shapes, which lack what a backend has padded."""
    return {
        path: np.array(np.asarray(as_plain(leaf))[_place(lane, shapes[path].shape)])
        for path, leaf in by_path(carry).items()
    }


def restored(fresh: Any, lane: int, state: Arrays) -> Any:
    def put(path: Any, leaf: Any) -> Any:
        array, saved = np.array(as_plain(leaf)), state[jax.tree_util.keystr(path)]
        array[_place(lane, saved.shape)] = saved
        return (
            jax.random.wrap_key_data(jax.numpy.asarray(array), impl=jax.random.key_impl(leaf))
            if _is_key(leaf)
            else array
        )

    return jax.tree.map_with_path(put, fresh)


def _place(lane: int, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    return lane, *map(slice, shape)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
